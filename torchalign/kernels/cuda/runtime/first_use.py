"""On a GPU, a kernel is used only once it has compiled there and agreed with the reference."""

import threading
from typing import Protocol

import torch

from torchalign.errors import warn
from torchalign.kernels.cuda.runtime import launch

CHECKED = ("cuda",)
"""Results on CPU tensors are left to the tests."""


class SelfCheck(Protocol):
    def compare(self, name: str, device: torch.device) -> None:
        """Raise an AssertionError unless a back end gives what the reference gives."""


_verdicts: dict[tuple[SelfCheck, torch.device, bool], bool] = {}
_lock = threading.RLock()


def verified(check: SelfCheck, device: torch.device) -> bool:
    """Whether the check's kernels may run. The first call for each waits for the device."""
    if device.type not in CHECKED:
        return True
    key = check, device, torch.are_deterministic_algorithms_enabled()  # which skips some kernels
    with _lock:
        if key in _verdicts:
            return _verdicts[key]
        if launch.capturing(device):
            _warn(device, "cannot be checked while a CUDA graph is captured; call it once before")
            return False
        _verdicts[key] = True  # for the check itself, which comes this way
        try:
            failure = _failure(check, device)
        finally:
            del _verdicts[key]
        _verdicts[key] = failure is None
        if failure:
            _warn(device, f"failed its first check ({failure})")
        return _verdicts[key]


def _failure(check: SelfCheck, device: torch.device) -> str | None:
    """What is wrong with the kernels. An error that says nothing about them is raised."""
    _synchronize(device)
    try:
        check.compare("cuda", device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _synchronize(device)
        return f"{type(error).__name__}: {' '.join(str(error).split())[-400:]}"
    return None


def _synchronize(device: torch.device) -> None:
    """A fatal CUDA error is raised here: after one, the reference could not run either."""
    if device.type == "cuda":
        torch.ones(1, device=device).item()


def _warn(device: torch.device, reason: str) -> None:
    warn(
        f"a Triton kernel on {device} {reason}. The slower reference back end takes its place",
        stacklevel=3,
    )
