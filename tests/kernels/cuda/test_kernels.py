"""The Triton kernels, on a GPU if there is one and otherwise on the simulator."""

import itertools
import math
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

pytest.importorskip("triton")

import torchalign as ta
from tests.conftest import TRITON_DEVICE as DEVICE
from torchalign import kernels
from torchalign.kernels import self_checks
from torchalign.kernels.cuda.lattice import engine as lattice
from torchalign.kernels.cuda.lattice import layout
from torchalign.kernels.cuda.lattice.bands import NOTES
from torchalign.kernels.cuda.runtime import first_use as first_use
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.reference.lattice import engine as reference
from torchalign.kernels.specs.recurrence import Problem
from torchalign.lattice.recurrences import recurrence

pytestmark = pytest.mark.usefixtures("triton_device")

EDIT, LOCAL = "global 1,1 1,0 0,1", "local 1,1 1,0 0,1"
on_a_gpu = pytest.mark.skipif(DEVICE.type != "cuda", reason="needs a GPU")
slow = partial(pytest.param, marks=pytest.mark.slow)


def problem(name, batch=2, size=(9, 18), temperature=1.0, band=None, device=DEVICE):
    """Some of its lengths are out of range."""
    spans = recurrence(name).spans
    scores = [torch.randn(batch, size[0] + 1 - a, size[1] + 1 - b).to(device) for a, b in spans]
    n, m = (torch.tensor([x + 7, -3, 2**40, x // 2][:batch], device=device) for x in size)
    return Problem(recurrence(name), scores, n, m.flip(0) + size[1], size, temperature, band)


@pytest.fixture
def deterministic():
    """This also fills new memory with NaN."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def launches(monkeypatch):
    names, start = [], launch.start
    monkeypatch.setattr(
        launch, "start", lambda *x, **named: (names.append(x[0].__name__), start(*x, **named))
    )
    monkeypatch.setattr(first_use, "CHECKED", ())
    return names


@pytest.fixture
def lay_out(monkeypatch):
    """Sets the rows of a lane and the lanes of a pair."""

    def choose(rows, lanes):
        monkeypatch.setattr(layout, "choose", lambda *_: layout.Layout(rows, lanes))
        lattice._plan.cache_clear()

    yield choose
    lattice._plan.cache_clear()


@pytest.mark.parametrize("temperature", [0.0, 0.6])
@pytest.mark.parametrize(
    ("name", "rows"),
    [
        (EDIT, 1),
        pytest.param(EDIT, 4, marks=pytest.mark.any_triton),
        slow("dtw", 2),
        slow("dtw", 4),
        slow(LOCAL + " affine", 2),
        slow("global 1,1 2,2 1,0 0,1", 2),
        slow("infix 1,1 1,0 0,1", 2),
        slow("global 1,1 3,1 1,4 2,0", 2),
        slow("global 1,1 8,1 1,8 0,1", 1),
    ],
)
def test_every_layout_in_any_order_of_blocks(
    request, monkeypatch, lay_out, name, rows, temperature
):
    """On ragged pairs with NaN for padding, with and without a band."""
    spans = recurrence(name).spans
    shapes = [(bool(a or not k), bool(b)) for k, (a, b) in enumerate(spans)]
    for band, size in (None, (45, 23)), (0, (21, 50)), (3, (67, 41)):
        case = self_checks.lattices.problem(recurrence(name), torch.float32, shapes, 9, size)
        case = case._replace(temperature=temperature, band=band)
        for x, (tall, wide), (a, b) in zip(case.scores, shapes, spans, strict=True):
            for pair, (n, m) in enumerate(zip(*case.lengths(), strict=True)):
                x[pair, max(n + 1 - a, 0) if tall else 1 :] = math.nan
                x[pair, :, max(m + 1 - b, 0) if wide else 1 :] = math.nan
        wanted = [True] * len(spans)
        expected = reference.marginals(case, wanted)
        n, m = (x.to(DEVICE) for x in case.lengths())
        case = Problem(case.recurrence, [x.to(DEVICE) for x in case.scores], n, m, *case[4:])
        for lanes, resident in zip((2, 4, 8, 16, 32), itertools.cycle((1, 40, 3))):
            if DEVICE.type == "cpu":  # each launch also draws another order
                settings = request.getfixturevalue("simulator").settings
                monkeypatch.setattr(settings, "resident", resident)
            if rows * lanes >= layout.LOWEST:
                lay_out(rows, lanes)
                found = lattice.marginals(case, wanted)
                assert_close(found, expected, rtol=1e-4, atol=1e-4, check_device=False)


@pytest.mark.parametrize("rows", [1, slow(2), slow(4)])
def test_mantissas_do_not_overflow(lay_out, rows):
    """Scores just under 0 have mantissas just under 2, which makes them grow fastest."""
    lay_out(rows, layout.LOWEST // rows)
    scores = [
        torch.full((2, *shape), -1e-4, device=DEVICE) for shape in ((400, 300), (1, 1), (1, 1))
    ]
    case = Problem(recurrence(EDIT), scores, None, None, (400, 300), 1.0)
    found = lattice.marginals(case, [True, False, False])
    precise = case._replace(scores=[x.double().cpu() for x in scores])
    expected = kernels.load("lattice", "cpu").marginals(precise, [True, False, False])
    assert_close(found, expected, rtol=1e-5, atol=1e-5, check_device=False, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [ta.soft_edit_distance, ta.soft_dtw])
def test_the_float32_gradient_of_a_long_cold_pair(loss):
    cost = torch.rand(1, 2000, 2000)
    precise, single = cost.double().requires_grad_(), cost.to(DEVICE).requires_grad_()
    loss(precise, temperature=0.1).backward()
    with ta.backend("cuda"):
        loss(single, temperature=0.1).backward()
    assert (single.grad.cpu() - precise.grad).abs().max() < 2e-5


def test_the_backward_sweep_needs_none_of_the_callers_tensors():
    leaf, gaps = torch.rand(3, 9, 11, device=DEVICE, requires_grad=True), torch.rand(3, 9)
    lengths, upstream = torch.tensor([9, 4, 0]), torch.tensor([2.0, -1.0, 0.5], device=DEVICE)
    found = []
    for name in "cuda", "reference":
        inputs = leaf * 1, gaps.to(DEVICE, copy=True), lengths.to(DEVICE, copy=True)
        with ta.backend(name):
            value = ta.soft_edit_distance(*inputs[:2], source_lengths=inputs[2])
            for x in inputs:
                x.detach().fill_(1)
            found.append(torch.autograd.grad(value, leaf, upstream))
    assert_close(*found)


@pytest.mark.slow
def test_numbers_go_to_the_device_as_arguments(gpu, monkeypatch):
    monkeypatch.setattr(first_use, "CHECKED", ())
    x = torch.rand(3, 5, 6, dtype=torch.float64)

    def results(x):
        lattice = ta.Lattice(x.requires_grad_(), -1 / 3, -0.7, gap_start=-math.pi, temperature=0.3)
        value = lattice.log_partition()
        first = torch.autograd.grad(value.sum(), x, create_graph=True)[0]
        second = torch.autograd.grad(first.square().sum(), x)[0]
        moves = ta.Lattice.from_moves({(1, 0): -1.0, (0, 1): -0.3, (1, 1): x}).log_partition()
        return [
            y.cpu() for y in (value, first, second, moves, lattice.best().score, lattice.entropy())
        ]

    expected = results(x.clone())
    assert_close(results(x.to("cuda")), expected, rtol=1e-12, atol=1e-12)
    with ta.backend("reference"):
        assert_close(results(x.to("cuda")), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.slow
@pytest.mark.any_triton
def test_no_race_under_the_interpreter():
    pytest.importorskip("triton", "3.7", "older interpreters fail with NumPy 2.4")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        Path(__file__).with_name("races.py"),
    ]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    assert "skipped" not in result.stdout


def test_offsets_pass_two_to_the_31(simulator, monkeypatch, tmp_path, lay_out):
    """The last pair lies over 8 GB into each sparse file, and only its first cells are touched."""
    batch, width, names = 4096, 2**19 + 2**10, itertools.count()
    assert (batch - 1) * width > 2**31
    new_empty, start = torch.Tensor.new_empty, launch.start

    def sparse(like, shape, **options):
        if (size := torch.Size(shape if isinstance(shape, tuple) else [shape]).numel()) < 2**20:
            return new_empty(like, shape, **options)
        return torch.from_file(str(tmp_path / str(next(names))), shared=True, size=size).view(shape)

    def last_program(kernel, programs, *rest, **arguments):
        counter = NOTES * batch + (programs + 1) * (kernel.__name__ == "backward")
        arguments["control"][counter] = programs - 1
        start(kernel, 1, *rest, **arguments)

    lay_out(1, 8)
    monkeypatch.setattr(launch, "start", last_program)
    monkeypatch.setattr(torch.Tensor, "new_empty", sparse)
    cost, m = sparse(None, (batch, 2, width)), torch.zeros(batch, dtype=torch.int64)
    cost[-1, :, :3], m[-1] = torch.tensor([[1.0, 2.0, 4.0], [0.0, -8.0, 16.0]]), 3
    case = Problem(recurrence("dtw"), [cost], None, m, (2, width), 0.0)
    value, pullback = lattice.vjp(case, [True])
    monkeypatch.setattr(torch.Tensor, "new_zeros", sparse)
    assert value[-1] == 23
    assert pullback(torch.ones(batch))[0][-1, :, :3].tolist() == [[1, 1, 1], [0, 0, 1]]


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((4096, 32, 32), (4, 2)), ((16, 128, 128), (1, 8)), ((1, 90, 90), (1, 32))],
)
def test_short_pairs_share_a_warp_and_long_ones_span_many(shape, expected):
    assert layout.choose(*shape, (1, 2, 4)) == expected


def test_deterministic_algorithms_use_no_atomic_sum(deterministic, launches):
    with ta.backend("cuda"):
        ta.EditModel().to(DEVICE).fit([("ab", "b")], 1)
        ta.IBMModel1().to(DEVICE).fit([("a b", "c")], 1)
    assert launches == ["forward", "backward", "_divide"]


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(first_use, "CHECKED", (DEVICE.type,))
    monkeypatch.setattr(first_use, "_verdicts", {})


def test_a_kernel_is_checked_once(launches, unchecked):
    state = torch.get_rng_state()
    with ta.backend("cuda"), warnings.catch_warnings(action="error"):
        ta.IBMModel1().to(DEVICE).fit([("a b", "c")], 3, tolerance=0)
    assert launches == ["_look_up", "_look_up", "_expect", "_maximize"] * 2 + [
        "_look_up",
        *["_expect", "_maximize"] * 3,
    ]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("fault", ["does not compile", "is wrong"])
def test_a_kernel_that_fails_its_check_falls_back(monkeypatch, unchecked, fault):
    def start(*_, **arguments):
        if fault == "does not compile":
            raise RuntimeError("ptxas is missing")
        for x in arguments.values():
            if isinstance(x, torch.Tensor) and x.is_floating_point():
                x.zero_()

    monkeypatch.setattr(launch, "start", start)
    case = problem("dtw")
    with pytest.warns(UserWarning, match="failed its first check.*(ptxas|not close)") as caught:
        found = lattice.total(case), lattice.total(case)
    assert len(caught) == 1
    assert_close(found, (reference.total(case),) * 2)


def test_no_check_runs_while_a_graph_is_captured(monkeypatch, launches, unchecked):
    monkeypatch.setattr(launch, "capturing", lambda device: True)
    with pytest.warns(UserWarning, match="call it once before"):
        lattice.total(problem("dtw"))
    assert launches == []
    assert first_use._verdicts == {}


def test_dispatch_by_device(monkeypatch):
    gpu, cpu = torch.device("cuda", 1), torch.device("cpu")
    names = [kernels.backend_name(x) for x in (gpu, cpu, torch.device("mps"))]
    assert names == ["cuda", "cpu", "reference"]
    monkeypatch.setattr(kernels, "interpreting", lambda: False)
    with ta.backend("cuda"), pytest.raises(ValueError, match="the tensors are on cpu"):
        kernels.backend_name(cpu)
    monkeypatch.setattr(kernels, "_triton_missing", lambda: "Triton is not installed")
    assert kernels.backend_name(gpu) == "reference"
    with ta.backend("cuda"), pytest.raises(ValueError, match="Triton is not installed"):
        kernels.backend_name(gpu)


@on_a_gpu
def test_a_cuda_graph_captures_a_loss():
    cost = torch.rand(8, 70, 90, device=DEVICE, requires_grad=True)
    lengths = torch.randint(71, (8,), device=DEVICE)

    def loss(cost, lengths):
        return ta.soft_edit_distance(cost, source_lengths=lengths)

    graphed = torch.cuda.make_graphed_callables(loss, (cost.detach().requires_grad_(), lengths))
    values = [f(cost * 2, lengths) for f in (graphed, loss)]
    assert_close(*[(x, torch.autograd.grad(x.sum(), cost)) for x in values])


def test_targets_and_temperatures_on_the_cpu_are_moved(gpu):
    logits, targets = torch.randn(2, 4, 5), torch.tensor([[1, 2], [3, 0]])
    loss = ta.nn.SoftEditDistanceLoss(temperature=torch.tensor([0.5, 2.0]))
    with ta.backend("reference"):
        assert_close(loss(logits.to("cuda"), targets).cpu(), loss(logits, targets))
