"""Sequence alignment for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchalign import nn as nn
    from torchalign.data.corpus.encoded import Corpus as Corpus
    from torchalign.data.corpus.reading import read_corpus as read_corpus
    from torchalign.data.formats.beads import Bead as Bead
    from torchalign.data.formats.transcripts.matching import Transcripts as Transcripts
    from torchalign.data.reading import read as read
    from torchalign.data.reading import read_transcripts as read_transcripts
    from torchalign.data.segmentation import split_words as split_words
    from torchalign.errors import InputError as InputError
    from torchalign.errors import TorchalignWarning as TorchalignWarning
    from torchalign.kernels import backend as backend
    from torchalign.lattice.alignment import Alignment as Alignment
    from torchalign.lattice.alignment import Operation as Operation
    from torchalign.lattice.chain import Chain as Chain
    from torchalign.lattice.chain import States as States
    from torchalign.lattice.exact.distance import Nearest as Nearest
    from torchalign.lattice.exact.distance import edit_distance as edit_distance
    from torchalign.lattice.exact.distance import nearest as nearest
    from torchalign.lattice.exact.paths import Subsequence as Subsequence
    from torchalign.lattice.exact.paths import align as align
    from torchalign.lattice.exact.paths import lcs as lcs
    from torchalign.lattice.exact.search import Occurrence as Occurrence
    from torchalign.lattice.exact.search import find as find
    from torchalign.lattice.exact.table import EditTable as EditTable
    from torchalign.lattice.forced import ForcedAlignment as ForcedAlignment
    from torchalign.lattice.forced import forced_align as forced_align
    from torchalign.lattice.lattice import Lattice as Lattice
    from torchalign.lattice.plot import plot_alignment as plot_alignment
    from torchalign.lattice.results import LabelledPaths as LabelledPaths
    from torchalign.lattice.results import Marginals as Marginals
    from torchalign.lattice.results import Paths as Paths
    from torchalign.lattice.soft import soft_dtw as soft_dtw
    from torchalign.lattice.soft import soft_edit_distance as soft_edit_distance
    from torchalign.lattice.topology import Move as Move
    from torchalign.lattice.topology import Recurrence as Recurrence
    from torchalign.lattice.warping import dtw as dtw
    from torchalign.models.chunks import ChunkModel as ChunkModel
    from torchalign.models.decoding.speller import Speller as Speller
    from torchalign.models.decoding.transducer import Transducer as Transducer
    from torchalign.models.edit import EditModel as EditModel
    from torchalign.models.loading import load as load
    from torchalign.models.markov.hmm import HMM as HMM
    from torchalign.models.markov.tagger import Tagger as Tagger
    from torchalign.models.ngram.model import NGramModel as NGramModel
    from torchalign.models.translation.aligner import WordAligner as WordAligner
    from torchalign.models.translation.model1 import IBMModel1 as IBMModel1
    from torchalign.tasks.error_rates import ErrorRate as ErrorRate
    from torchalign.tasks.error_rates import error_rate as error_rate
    from torchalign.tasks.links import symmetrize as symmetrize
    from torchalign.tasks.links import triangulate as triangulate
    from torchalign.tasks.metrics import LinkScores as LinkScores
    from torchalign.tasks.metrics import alignment_error_rate as alignment_error_rate
    from torchalign.tasks.pairwise import Hit as Hit
    from torchalign.tasks.pairwise import pairwise as pairwise
    from torchalign.tasks.pairwise import pairwise_scores as pairwise_scores
    from torchalign.tasks.phrases.table import PhrasePair as PhrasePair
    from torchalign.tasks.phrases.table import extract_phrases as extract_phrases
    from torchalign.tasks.pictures import plot_links as plot_links
    from torchalign.tasks.sentences.align import align_sentences as align_sentences
    from torchalign.tasks.sentences.splitting import Sentence as Sentence
    from torchalign.tasks.sentences.splitting import split_sentences as split_sentences
    from torchalign.tasks.spans import project_spans as project_spans

# Names are imported on first use, so that the command line can answer --help without torch.
_EXPORTS = {
    "data.corpus.encoded": "Corpus",
    "data.corpus.reading": "read_corpus",
    "data.formats.beads": "Bead",
    "data.formats.transcripts.matching": "Transcripts",
    "data.reading": "read read_transcripts",
    "data.segmentation": "split_words",
    "errors": "InputError TorchalignWarning",
    "kernels": "backend",
    "lattice.alignment": "Alignment Operation",
    "lattice.chain": "Chain States",
    "lattice.exact.distance": "Nearest edit_distance nearest",
    "lattice.exact.paths": "Subsequence align lcs",
    "lattice.exact.search": "Occurrence find",
    "lattice.exact.table": "EditTable",
    "lattice.forced": "ForcedAlignment forced_align",
    "lattice.lattice": "Lattice",
    "lattice.plot": "plot_alignment",
    "lattice.results": "LabelledPaths Marginals Paths",
    "lattice.soft": "soft_dtw soft_edit_distance",
    "lattice.topology": "Move Recurrence",
    "lattice.warping": "dtw",
    "models.chunks": "ChunkModel",
    "models.decoding.speller": "Speller",
    "models.decoding.transducer": "Transducer",
    "models.edit": "EditModel",
    "models.loading": "load",
    "models.markov.hmm": "HMM",
    "models.markov.tagger": "Tagger",
    "models.ngram.model": "NGramModel",
    "models.translation.aligner": "WordAligner",
    "models.translation.model1": "IBMModel1",
    "nn": "nn",
    "tasks.error_rates": "ErrorRate error_rate",
    "tasks.links": "symmetrize triangulate",
    "tasks.metrics": "LinkScores alignment_error_rate",
    "tasks.pairwise": "Hit pairwise pairwise_scores",
    "tasks.phrases.table": "PhrasePair extract_phrases",
    "tasks.pictures": "plot_links",
    "tasks.sentences.align": "align_sentences",
    "tasks.sentences.splitting": "Sentence split_sentences",
    "tasks.spans": "project_spans",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchalign' has no attribute {name!r}")
    module = importlib.import_module(f"torchalign.{_HOMES[name]}")
    globals()[name] = module if name == _HOMES[name] else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
