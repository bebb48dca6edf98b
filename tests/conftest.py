import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchalign as ta
from torchalign.kernels import BACKENDS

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


@pytest.fixture(params=BACKENDS)
def backend(request):
    with ta.backend(request.param):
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
