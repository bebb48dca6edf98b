import os
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchalign as ta
from torchalign.kernels import BACKENDS, interpreting, obstacle

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
TRITON_DEVICE = torch.device("cpu" if interpreting() else "cuda")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(
    params=[
        pytest.param(name, marks=[pytest.mark.slow] * (name == "cuda" and interpreting()))
        for name in BACKENDS
    ]
)
def backend(request):
    """Each back end in turn. On a GPU, new tensors are made there."""
    device = TRITON_DEVICE if request.param == "cuda" else torch.device("cpu")
    if cause := obstacle(request.param, device):
        pytest.skip(cause)
    if request.param == "cuda" and request.node.get_closest_marker("large"):
        pytest.skip("too large for the interpreter")
    if device.type == "cuda" and not request.node.get_closest_marker("any_device"):
        pytest.skip("written for CPU tensors")
    with ta.backend(request.param), device if device.type == "cuda" else nullcontext():
        yield request.param


@pytest.fixture
def threads():
    """Sets torch's thread count until the end of the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def data():
    """The folder of public data sets."""
    if "TORCHALIGN_DATA" not in os.environ:
        pytest.skip("TORCHALIGN_DATA is not set")
    return Path(os.environ["TORCHALIGN_DATA"])
