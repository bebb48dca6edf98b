"""Alignment losses as modules."""

from torchalign.nn.crf import CRF
from torchalign.nn.ctc import CTCLoss
from torchalign.nn.neural_edit import NeuralEditLoss
from torchalign.nn.rnnt import RNNTLoss
from torchalign.nn.soft_dtw import SoftDTWLoss
from torchalign.nn.soft_edit import SoftEditDistanceLoss

__all__ = ["CRF", "CTCLoss", "NeuralEditLoss", "RNNTLoss", "SoftDTWLoss", "SoftEditDistanceLoss"]


def __dir__() -> list[str]:
    return __all__
