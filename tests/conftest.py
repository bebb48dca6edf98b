import itertools
import os
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.gpusim import building

building.load_device_guard()

import torch

import torchalign as ta
from torchalign import kernels

SIMULATED = not torch.cuda.is_available()
"""With no GPU, the cuda back end takes CPU tensors, and its compiled kernels are simulated."""
TRITON_DEVICE = torch.device("cpu" if SIMULATED else "cuda")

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


@pytest.fixture
def simulator(monkeypatch):
    """Triton's launches run on the simulator. Gives the module that records them."""
    if cause := building.obstacle() if SIMULATED else "the simulator gives way to a real GPU":
        pytest.skip(cause)
    from tests.gpusim import launches

    launches.install()
    launches.records.clear()
    monkeypatch.setattr(launches.settings, "seeds", itertools.count(1))
    monkeypatch.setattr(kernels, "interpreting", lambda: True)
    return launches


@pytest.fixture
def triton_device(request):
    """Where tensors must be for the cuda back end."""
    if SIMULATED:
        request.getfixturevalue("simulator")
    return TRITON_DEVICE


@pytest.fixture
def gpu(simulator):
    """Tensors can go to a simulated ``cuda`` device. Gives the log of what it does."""
    if cause := building.load_device_guard():
        pytest.skip(cause)
    from tests.gpusim import device

    with device.gpu() as log:
        yield log


@pytest.fixture(
    params=[
        pytest.param(name, marks=[pytest.mark.slow] * (name == "cuda" and SIMULATED))
        for name in kernels.BACKENDS
    ]
)
def backend(request):
    """Each back end in turn. On a GPU, new tensors are made there."""
    device = torch.device("cpu")
    if request.param == "cuda":
        device = request.getfixturevalue("triton_device")
    if cause := kernels.obstacle(request.param, device):
        pytest.skip(cause)
    if request.param == "cuda" and request.node.get_closest_marker("large"):
        pytest.skip("too large for the simulator")
    if device.type == "cuda" and not request.node.get_closest_marker("any_device"):
        pytest.skip("written for CPU tensors")
    with ta.backend(request.param), device if device.type == "cuda" else nullcontext():
        yield request.param


@pytest.fixture
def precision(backend):
    """Of an E step, which on a GPU computes in float32."""
    return 1e-6 if backend == "cuda" else 1e-12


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
