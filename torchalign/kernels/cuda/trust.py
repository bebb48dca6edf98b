"""On a GPU, a kernel is used only once it has compiled there and agreed with the reference."""

import threading
import warnings

import torch

from torchalign.kernels.trials import Trial

CHECKED = ("cuda",)
"""The interpreter's results on the CPU are left to the tests."""

_verdicts: dict[tuple[Trial, torch.device], bool] = {}
_lock = threading.RLock()


def trusted(trial: Trial, device: torch.device) -> bool:
    """Whether the trial's kernels may run. The first call for each waits for the device."""
    if device.type not in CHECKED:
        return True
    key = trial, device
    with _lock:
        if key in _verdicts:
            return _verdicts[key]
        if _capturing(device):
            _warn(device, "cannot be checked while a CUDA graph is captured; call it once before")
            return False
        _verdicts[key] = True  # for the trial itself, which comes this way
        try:
            trial.compare("cuda", device)
        except BaseException as error:
            del _verdicts[key]
            if isinstance(error, torch.OutOfMemoryError) or not isinstance(error, Exception):
                raise
            _verdicts[key] = False
            cause = " ".join(str(error).split())[-400:]
            _warn(device, f"failed its first check ({type(error).__name__}: {cause})")
        return _verdicts[key]


def _capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _warn(device: torch.device, reason: str) -> None:
    warnings.warn(
        f"a Triton kernel on {device} {reason}. The slower reference back end takes its place",
        stacklevel=3,
    )
