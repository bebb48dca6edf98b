"""With meta tensors in place of a GPU's: nothing is made on the CPU, or read from the device."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchalign as ta
from torchalign import kernels
from torchalign.kernels.specs.recurrence import Problem
from torchalign.lattice.recurrences import recurrence
from torchalign.training import em

META = torch.device("meta")


class OnDevice(TorchDispatchMode):
    """Reading a meta tensor fails by itself. This refuses the CPU's tensors, and copies of them."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for x in tree_leaves((args, result)):
            assert not isinstance(x, torch.Tensor) or x.is_meta, f"{function} has one on {x.device}"
        return result


@pytest.fixture(params=["reference", "cuda"])
def launches(request, monkeypatch):
    """The names of the kernels launched; a list that is never empty for the reference."""
    monkeypatch.setattr(kernels, "backend_name", lambda device: request.param)
    if request.param == "reference":
        return ["none"]
    pytest.importorskip("triton")
    names = []

    def start(kernel, programs, warps, device, **arguments):
        assert all(x.is_meta for x in tree_leaves(arguments) if isinstance(x, torch.Tensor))
        names.append(kernel.__name__)

    monkeypatch.setattr("torchalign.kernels.cuda.runtime.launch.start", start)
    return names


def test_the_mode_notices_the_cpu():
    with pytest.raises(AssertionError, match="on cpu"), OnDevice():
        torch.ones(3, device=META) * torch.ones(())


def test_losses():
    x = torch.rand(2, 3, 4, device=META, requires_grad=True)
    n, ids = torch.tensor([1, 2], device=META), torch.zeros(2, 2, dtype=torch.int64, device=META)
    temperature = torch.ones((), device=META, requires_grad=True)
    with OnDevice():
        lattice = ta.Lattice(x, -1, -1, mode="overlap", gap_start=-1, temperature=temperature)
        values = [
            ta.nn.SoftDTWLoss(divergence=True, zero_infinity=True, band=1)(x, x, n, n),
            ta.nn.SoftEditDistanceLoss(blank=0, temperature=temperature)(x, ids, n, n),
            ta.nn.NeuralEditLoss()(x[:, :, :3, None].expand(-1, -1, -1, 5), ids, n, n),
            lattice.marginals().pair,
            lattice.entropy(),
            lattice.log_prob(lattice.sample(2)),
            lattice.best().score,
        ]
        sum(value.sum() for value in values).backward()
    assert x.grad.is_meta and temperature.grad.is_meta


@pytest.mark.parametrize("name", ["dtw", "local 1,1 1,0 0,1 affine"])
def test_what_the_operators_call(launches, name):
    scores = [torch.rand(2, 4 - a, 5 - b, device=META) for a, b in recurrence(name).spans]
    lengths = torch.tensor([1, 2], device=META)
    problem = Problem(recurrence(name), scores, lengths, None, (3, 4), 1.0, band=1)
    with OnDevice():
        lattice = kernels.kernel("lattice", META)
        assert lattice.total(problem).shape == (2,)
        assert lattice.marginals(problem, [True] * len(scores))[1][0].shape == (2, 3, 4)
        assert lattice.hessian_product(problem, scores)[0].shape == (2, 3, 4)
        best = lattice.trace(problem._replace(temperature=0.0), None)[1]
        assert kernels.kernel("paths", META).unwind(problem, best)[0].shape == (2, 1, 7, 2)
        assert kernels.kernel("topk", META).topk(problem, 2)[0].shape == (2, 2)
    assert launches


@pytest.mark.parametrize("kind", [ta.EditModel, ta.IBMModel1])
def test_iterations_of_em(launches, monkeypatch, kind):
    def train(run):
        steps = run.stages[0].begin()
        with OnDevice():
            for _ in range(2):
                counts = steps.new_counts()
                assert all(steps.expect(batch, counts).is_meta for batch in run.batches)
                steps.maximize(counts)
        return [em.Iteration(0, 0.0, 0)]

    monkeypatch.setattr(em, "train", train)
    # Which words meet is found once, before the iterations, and depends on the data.
    keys = torch.zeros(5, dtype=torch.int64, device=META)
    monkeypatch.setattr(kernels.kernel("model1", META), "cooccurrences", lambda *_: keys)
    model = kind().to(META).fit([("a b", "c d"), ("a", "d")])
    assert model.history == [0.0]
    assert launches
