"""Every loss and structure under torch.func, forward mode, autocast and the compiler."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchalign as ta
from tests.lattice.definitions import Own

N, M = torch.tensor([5, 4]), torch.tensor([3, 2])
IDS = torch.tensor([[1, 2, 2], [2, 1, -100]])
LENGTHS = {"source_lengths": N, "target_lengths": M}
CRF = ta.nn.CRF(["O", "B", "I"], scheme="BIO", reduction="none").requires_grad_(False)
TAGS = torch.tensor([[1, -100, 2, 0, 1], [0, 1, 2, 2, -100]])
EACH = {"reduction": "none"}


def joint(x, classes):
    return (x[:, :, None, :1] + x[:, :4, 1:2, None].transpose(1, 2)).sin() * torch.arange(classes)


def chain(x):
    return ta.Chain(x[0, 0], x[1, :3], x, lengths=N, end=x[:, 1])


def verbs(structure):
    found = structure.marginals()
    found = found if isinstance(found, torch.Tensor) else next(iter(found.moves.values()))
    top = structure.topk(2)
    total = structure.entropy() + found.square().sum((1, 2)) + top.score[:, 1]
    return total + structure.log_prob(top)[:, 0]


VALUES = {
    "edit": lambda x: ta.soft_edit_distance(x, x[:, :, 0], **LENGTHS),
    "learned temperature": lambda x: ta.soft_dtw(x, temperature=x[:, 0, 0].exp(), **LENGTHS),
    "CTCLoss": lambda x: ta.nn.CTCLoss(**EACH)(x, IDS, N),
    "RNNTLoss": lambda x: ta.nn.RNNTLoss(**EACH)(joint(x, 3), IDS, N, M),
    "SoftDTWLoss": lambda x: ta.nn.SoftDTWLoss(band=1, **EACH)(x, x[:, 2:].cos(), N, M),
    "SoftEditDistanceLoss": lambda x: ta.nn.SoftEditDistanceLoss(blank=0, **EACH)(x, IDS, N, M),
    "NeuralEditLoss": lambda x: ta.nn.NeuralEditLoss(**EACH)(joint(x, 7), IDS, N - 1, M),
    "CRF": lambda x: CRF(x, TAGS),
    "dtw": lambda x: ta.dtw(x, x.cos(), metric="cosine", mode="subsequence", all_pairs=True)[0],
    "monotonic": lambda x: ta.Lattice.monotonic(x, **LENGTHS).log_partition(),
    "chain": lambda x: chain(x).log_partition(),
    "steps": lambda x: ta.Chain(x[0, 0], x[:, 1:, :, None] * x[:, :-1, None], x).log_partition(),
}
VERBS = {
    "ctc verbs": lambda x: verbs(ta.Lattice.ctc(x, IDS, source_lengths=N)),
    "rnnt verbs": lambda x: verbs(ta.Lattice.rnnt(joint(x, 3), IDS, **LENGTHS)),
    "dtw verbs": lambda x: verbs(ta.Lattice.dtw(x, x[:, 2:].cos(), step_weights=(2, 1, 1))),
    "own verbs": lambda x: verbs(
        ta.Lattice.from_recurrence(
            Own.RECURRENCE, {"cell": x, "row": x[:, :, 0], "long": x[:, 1:, 1], "bonus": -1.0}
        )
    ),
    "chain verbs": lambda x: verbs(chain(x)),
}
EVERY = VALUES | VERBS


def random():
    return torch.randn(2, 5, 3, dtype=torch.float64)


def slope(function, x, direction, step=1e-6):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def gradient(function, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)[0]


@pytest.mark.parametrize("name", EVERY)
def test_first_derivatives_and_vmap(name):
    function, x, direction = EVERY[name], random(), random()
    expected = slope(function, x, direction)
    assert_close(func.jvp(function, (x,), (direction,)), (function(x), expected))
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(function(forward_ad.make_dual(x, direction))).tangent
    assert_close(found, expected)
    for jacobian in func.jacrev, func.jacfwd:
        assert_close((jacobian(function)(x) * direction).sum((1, 2, 3)), expected)
    both = torch.stack([x, direction], 1)
    assert_close(func.vmap(function, 1)(both), torch.stack([function(x), function(direction)]))
    expected = torch.stack([gradient(function, x), gradient(function, direction)], 1)
    assert_close(func.vmap(func.grad(lambda y: function(y).sum()), 1, 1)(both), expected)
    assert_close(gradient(func.vmap(function, 1), both), expected)


@pytest.mark.parametrize("name", VALUES)
def test_second_derivatives_in_every_order_of_modes(name):
    function, x, u, v = lambda y: VALUES[name](y).sum(), random(), random(), random()
    expected = slope(lambda y: gradient(function, y), x, u)

    def along(y):
        return func.jvp(function, (y,), (u,))[1]

    assert_close(func.jvp(func.grad(function), (x,), (u,))[1], expected)
    assert_close(func.grad(along)(x), expected)
    assert_close(func.vjp(func.grad(function), x)[1](u)[0], expected)
    assert_close(func.jvp(along, (x,), (v,))[1], (expected * v).sum())
    assert_close((func.hessian(function)(x) * u).sum((3, 4, 5)), expected)


@pytest.mark.parametrize("name", EVERY)
def test_autocast_changes_nothing(name):
    x = random().bfloat16()
    with torch.autocast("cpu"):
        found = EVERY[name](x), gradient(EVERY[name], x)
    assert found[0].dtype == torch.float32
    assert_close(found, (EVERY[name](x), gradient(EVERY[name], x)), rtol=0, atol=0)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in VERBS)) for x in EVERY]
)
def test_compiles_as_a_whole_graph(name):
    torch.compiler.reset()
    compiled, x = torch.compile(EVERY[name], fullgraph=True, backend="aot_eager"), random()
    assert_close(compiled(x), EVERY[name](x))
    assert_close(gradient(compiled, x), gradient(EVERY[name], x))


def test_a_compiled_transform_is_right():
    function, x, direction = VALUES["CTCLoss"], random(), random()
    compiled = torch.compile(lambda y: func.jvp(function, (y,), (direction,))[1], backend="eager")
    assert_close(compiled(x), slope(function, x, direction))


def test_paths_under_vmap():
    x = torch.stack([random(), random()])

    def paths(y):
        aligned = ta.forced_align(y, IDS, source_lengths=N)
        return *aligned, *ta.Lattice.monotonic(y).best(), *chain(y).best()

    assert_close(func.vmap(paths)(x), [torch.stack(y) for y in zip(*map(paths, x), strict=True)])
    assert_close(torch.compile(paths, fullgraph=True, backend="aot_eager")(x[0]), paths(x[0]))


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
def test_a_falling_temperature_is_not_compiled_again(compiler):
    def loss(x, temperature):
        lattice = ta.Lattice.ctc(x, IDS, temperature=temperature)
        return ta.soft_dtw(x, temperature=temperature) + lattice.entropy()

    torch.compiler.reset()
    compiled, x = torch.compile(loss, fullgraph=True, backend=compiler), random().requires_grad_()
    for step in range(12):  # torch takes a number for a constant until it has seen it change
        with torch.compiler.set_stance("fail_on_recompile" if step > 1 else "default"):
            found = compiled(x, 0.9**step)
        assert_close(found, loss(x, 0.9**step))
