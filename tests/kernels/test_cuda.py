"""The Triton kernels, on a GPU if there is one and otherwise under the interpreter."""

import math
import warnings
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

pytest.importorskip("triton")

import torchalign as ta
from tests.conftest import TRITON_DEVICE as DEVICE
from tests.kernels.watching import Watcher, builder
from torchalign import kernels
from torchalign.kernels import trials
from torchalign.kernels.cuda import edit, lattice, launch, model1, strips, sweep, trust
from torchalign.kernels.recurrence import Problem
from torchalign.kernels.reference import lattice as reference
from torchalign.lattice.recurrences import recurrence

EDIT, LOCAL = "global 1,1 1,0 0,1", "local 1,1 1,0 0,1"
interpreted = pytest.mark.skipif(DEVICE.type != "cpu", reason="needs the interpreter")
on_a_gpu = pytest.mark.skipif(DEVICE.type != "cuda", reason="needs a GPU")


def problem(name, batch=2, size=(9, 18), temperature=1.0, band=None):
    spans = recurrence(name).spans
    scores = [torch.randn(batch, size[0] + 1 - a, size[1] + 1 - b).to(DEVICE) for a, b in spans]
    n, m = (torch.tensor([x + 7, -3, 2**40, x // 2][:batch], device=DEVICE) for x in size)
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
    monkeypatch.setattr(trust, "CHECKED", ())
    return names


@pytest.mark.parametrize("run", [trials.edit, trials.model1])
def test_e_steps_agree_with_the_reference(run, launches):
    trials.Trial(run, torch.float64).compare("cuda", DEVICE)
    assert {"_tally", "_posteriors"} & set(launches)


@pytest.mark.slow
@pytest.mark.parametrize("name", [EDIT, LOCAL + " affine"])
def test_the_first_check_of_a_lattice_passes(name):
    trials.Trial(trials.lattice, torch.float32, (recurrence(name), True)).compare("cuda", DEVICE)


@interpreted
@pytest.mark.parametrize(
    ("name", "rows", "size", "band"),
    [
        (LOCAL, 8, (17, 26), None),
        ("dtw", 32, (34, 50), 3),
        ("global 1,1 8,1 1,8 0,1", 8, (16, 20), None),
    ],
)
def test_no_race_and_no_stray_access(monkeypatch, deterministic, name, rows, size, band):
    """With lengths out of range, and with NaN in all memory that was not written."""
    monkeypatch.setattr(sweep, "HEIGHTS", (rows,))
    watcher, case = Watcher(monkeypatch), problem(name, 4 if rows == 8 else 1, size, band=band)
    wanted = [True] * len(case.scores)
    assert_close(lattice.marginals(case, wanted), reference.marginals(case, wanted))
    assert watcher.ordered_reads > 0
    assert [name for name, _ in watcher.launches] == ["forward", "backward"]


@interpreted
def test_no_race_in_paths_or_e_steps(monkeypatch):
    watcher = Watcher(monkeypatch)
    case = problem(EDIT, 4, (3, 5), 0.0)
    assert_close(lattice.trace(case, None), reference.trace(case, None))
    batch = trials._batch(30, 40, DEVICE, count=3)
    batch = batch._replace(source_lengths=batch.source_lengths * 2**33 - 1)
    table = torch.rand(5, 5)  # too small for the ids
    edit.expect(table, batch, False, torch.zeros_like(table))
    keys = model1.cooccurrences([batch], True)
    model1.expect(keys, torch.rand(len(keys)), batch, True, torch.zeros(len(keys)))
    assert len({name for name, _ in watcher.launches}) == 6


@interpreted
@pytest.mark.parametrize("fault", ["no barriers", "a short wait"])
def test_the_watcher_finds_races(monkeypatch, fault):
    Watcher(monkeypatch)
    if fault == "no barriers":
        monkeypatch.setattr(builder, "create_barrier", lambda: None)
    else:
        wait = strips.wait
        monkeypatch.setattr(strips, "wait", lambda *x: wait(*x[:-1], x[-1] - 7))
    with pytest.raises(Exception, match="a race"):
        lattice.total(problem(EDIT, 4, (9, 30)))


@interpreted
def test_offsets_pass_two_to_the_31(tmp_path):
    """The last pair lies over 8 GB into a sparse file, and only its first cells are read."""
    batch, width = 4096, 2**19 + 2**10
    cost = torch.from_file(str(tmp_path / "sparse"), shared=True, size=batch * width)
    cost = cost.view(batch, 1, width)
    cost[-1, 0, :3] = torch.tensor([1.0, 2.0, 4.0])
    assert (batch - 1) * width > 2**31
    m = torch.zeros(batch, dtype=torch.int64)
    m[-1] = 3
    start = launch.start

    def last_program(kernel, programs, *rest, **arguments):
        arguments["progress"][0] = programs - 1
        start(kernel, 1, *rest, **arguments)

    def sparse(like, shape, value):
        name = str(tmp_path / "border")
        return torch.from_file(name, shared=True, size=math.prod(shape))

    with (
        mock.patch.object(launch, "start", last_program),
        mock.patch.object(torch.Tensor, "new_full", sparse),
    ):
        value = lattice.total(Problem(recurrence("dtw"), [cost], None, m, (1, width), 0.0))
    assert value[-1] == 7


@pytest.mark.parametrize(
    ("shape", "rows"), [((4096, 32, 32), 8), ((64, 128, 128), 16), ((8, 512, 512), 32)]
)
def test_short_pairs_share_a_warp_and_long_ones_span_many(shape, rows):
    assert sweep.strip_height(*shape) == rows


def test_what_has_no_kernel_takes_the_reference(launches):
    x = torch.randn(1, 9, 2, device=DEVICE, requires_grad=True)
    with ta.backend("cuda"):
        ta.Lattice(x, -1, -1).topk(2)
        ta.Lattice(x, -1, -1, mode="local").sample(2)
        ta.Lattice.from_moves({(1, 1): x, (9, 1): 0.0}).log_partition()
        assert launches == []
        ta.Lattice(x[:, :2], -1, -1).marginals().pair.square().sum().backward()
        assert launches == ["forward", "backward"]


def test_deterministic_algorithms_use_no_atomic_sum(deterministic, launches):
    with ta.backend("cuda"):
        ta.EditModel().to(DEVICE).fit([("ab", "b")], 1)
        ta.IBMModel1().to(DEVICE).fit([("a b", "c")], 1)
    assert launches == ["forward", "backward"]


@pytest.fixture
def first_use(monkeypatch):
    monkeypatch.setattr(trust, "CHECKED", (DEVICE.type,))
    monkeypatch.setattr(trust, "_verdicts", {})


def test_a_kernel_is_checked_once(launches, first_use):
    state = torch.get_rng_state()
    with ta.backend("cuda"), warnings.catch_warnings(action="error"):
        ta.IBMModel1().to(DEVICE).fit([("a b", "c")], 3, tolerance=0)
    assert launches == ["_posteriors"] * (4 + 3)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("fault", ["does not compile", "is wrong"])
def test_a_kernel_that_fails_its_check_falls_back(monkeypatch, first_use, fault):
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


def test_no_check_runs_while_a_graph_is_captured(monkeypatch, launches, first_use):
    monkeypatch.setattr(trust, "_capturing", lambda device: True)
    with pytest.warns(UserWarning, match="call it once before"):
        lattice.total(problem("dtw"))
    assert launches == []
    assert trust._verdicts == {}


def test_dispatch_by_device(monkeypatch):
    gpu, cpu = torch.device("cuda", 1), torch.device("cpu")
    names = [kernels.backend_name(x) for x in (gpu, cpu, torch.device("mps"))]
    assert names == ["cuda", "cpu", "reference"]
    monkeypatch.setenv("TRITON_INTERPRET", "0")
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
