"""The engine as a citizen of PyTorch."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchalign as ta
from torchalign.lattice.operators import Settings


def with_gradient(function, x, *arguments):
    x = x.detach().requires_grad_()
    value = function(x, *arguments)
    return value, torch.autograd.grad((value * torch.arange(1, len(value) + 1)).sum(), x)[0]


@pytest.mark.parametrize("name", ["total", "marginals", "hessian_product", "trace", "topk"])
def test_opcheck(backend, name):
    shapes = (2, 3, 4), (2, 3, 1), (2, 1, 1)
    scores = [torch.randn(shape, requires_grad=name == "marginals") for shape in shapes]
    settings = Settings(
        torch.tensor([3, 1]), *[None] * 4, "global 1,1 1,0 0,1", 3, 4, 0.7, None, False
    )
    extra = {
        "total": [],
        "marginals": [[True] * 3],
        "hessian_product": [[torch.randn(shape) for shape in shapes]],
        "trace": [torch.rand(2, 5, 9, dtype=torch.float64)],
        "topk": [3],
    }
    torch.library.opcheck(getattr(torch.ops.torchalign, name), (scores, *settings, *extra[name]))


@pytest.mark.parametrize(
    ("shapes", "lengths"),
    [
        ([(2, 3, 3), (2, 1, 1), (2, 1, 1)], None),
        ([(2, 3, 4), (1, 1, 1), (2, 1, 1)], None),
        ([(2, 3, 4), (2, 1, 1)], None),
        ([(2, 3, 4), (2, 1, 1), (2, 1, 1)], torch.tensor([1])),
        ([(2, 3, 4), (2, 1, 1), (2, 1, 1)], torch.tensor([1, 1], dtype=torch.int16)),
    ],
)
def test_operators_refuse_what_would_be_read_out_of_bounds(backend, shapes, lengths):
    settings = Settings(lengths, *[None] * 4, "global 1,1 1,0 0,1", 3, 4, 1.0, None, False)
    with pytest.raises(ValueError):
        torch.ops.torchalign.total([torch.zeros(shape) for shape in shapes], *settings)


def everything(x, n, m):
    lengths = {"source_lengths": n, "target_lengths": m}
    temperature = x.mean().exp()
    local = ta.Lattice(
        x, -1, -x[:, 0], mode="local", gap_start=-0.5, temperature=temperature, **lengths
    )
    overlap = ta.Lattice(x, -1, -1, mode="overlap", transpose=-2.0, **lengths)
    chunks = ta.Lattice.from_moves({(1, 1): x, (2, 1): x[:, 1:], (0, 1): -1.0, (1, 0): -1.0})
    return (
        ta.soft_edit_distance(x, x[:, :, 0], 0.5, **lengths)
        + ta.soft_dtw(x, band=2, temperature=0.3, **lengths)
        + local.log_partition()
        + (overlap.marginals().pair * x).sum((1, 2))
        + overlap.entropy()
        + overlap.log_prob(overlap.topk(2))[:, 1]
        + chunks.best().score
        + 0 * chunks.sample(2).score[:, 0]
    )


def losses(x, n, m):
    ids = (x[:, 0].detach() > 0).long()
    logits = torch.nn.functional.pad(x, (0, 1, 0, 1))[..., None] * torch.arange(5)
    return (
        ta.nn.SoftDTWLoss(divergence=True, reduction="none")(x, x.flip(1), n, n)
        + ta.nn.SoftEditDistanceLoss(blank=2, reduction="none")(x, ids, n, m)
        + ta.nn.NeuralEditLoss(reduction="none")(logits, ids, n, m)
    )


def distance(x, n, m):
    return ta.soft_edit_distance(x.square(), source_lengths=n, target_lengths=m)


@pytest.mark.parametrize(
    ("function", "compiler"),
    [
        (losses, "aot_eager"),
        pytest.param(everything, "aot_eager", marks=pytest.mark.slow),
        pytest.param(distance, "inductor", marks=pytest.mark.slow),
    ],
)
def test_compiles_once_as_a_whole_graph_for_all_shapes(function, compiler):
    compiled = torch.compile(function, fullgraph=True, dynamic=True, backend=compiler)
    for stance, shape in ("default", (3, 6, 7)), ("fail_on_recompile", (4, 9, 8)):
        x, lengths = torch.randn(shape), [torch.randint(2, k + 1, shape[:1]) for k in shape[1:]]
        with torch.compiler.set_stance(stance):
            found = with_gradient(compiled, x, *lengths)
        assert_close(found, with_gradient(function, x, *lengths), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.large
def test_half_precision_accumulates_in_float32(backend, dtype):
    cost = (1000 * torch.rand(2, 200, 30)).to(dtype)  # the totals are beyond float16
    value, gradient = with_gradient(lambda x: ta.soft_edit_distance(x, 500, 500), cost)
    expected = with_gradient(lambda x: ta.soft_edit_distance(x, 500, 500), cost.float())
    assert torch.equal(value, expected[0])
    assert torch.equal(gradient, expected[1].to(dtype))


def test_autocast(backend):
    x, y = torch.randn(2, 5, 3, requires_grad=True), torch.randn(2, 3, 6)
    with torch.autocast("cpu"):
        cost = x @ y
        value, loss = ta.soft_dtw(cost), ta.nn.SoftDTWLoss()(x, y.mT)
    assert cost.dtype == torch.bfloat16
    assert torch.equal(value, ta.soft_dtw(cost.float()))
    assert torch.equal(loss, ta.nn.SoftDTWLoss()(x, y.mT))
    value.sum().backward()
    assert x.grad.any()


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x.mT,
        lambda x: x[::2, 1::2, 3:],
        lambda x: x[:, :, ::3],
        lambda x: x[:1, :1].expand(4, 9, -1),
        lambda x: x[:, :, :1].expand(-1, -1, 5),
    ],
)
def test_non_contiguous_inputs(backend, view):
    def function(x):
        lengths = torch.tensor([[2, 0], [3, 0]]).repeat(4, 1)[: len(x), 0]
        return ta.soft_edit_distance(x, x[:, :, 0], x[:, 0], target_lengths=lengths)

    cost = view(torch.rand(6, 20, 24))
    assert_close(with_gradient(function, cost), with_gradient(function, cost.contiguous()))


def test_backward_twice_and_in_batches(backend):
    cost = torch.rand(3, 4, 5, requires_grad=True)
    value, upstream = ta.soft_dtw(cost), torch.rand(3)
    first, second = (torch.autograd.grad(value, cost, upstream, retain_graph=True)[0] for _ in "12")
    assert_close(first, second)
    rows = torch.autograd.functional.jacobian(ta.soft_dtw, cost, vectorize=True)
    assert_close(rows.sum(0) * upstream[:, None, None], first)
    for reduce, factor in (torch.sum, 1), (torch.mean, 1 / 3), (lambda x: 2 * x.sum(), 2):
        assert_close(torch.autograd.grad(reduce(ta.soft_dtw(cost)), cost)[0], factor * rows.sum(0))


def test_a_third_derivative_is_refused():
    cost = torch.rand(1, 3, 3, requires_grad=True)
    result = ta.soft_dtw(cost)
    with pytest.raises(NotImplementedError, match="no third"):
        for _ in range(3):
            (result,) = torch.autograd.grad(result.square().sum(), cost, create_graph=True)


def test_inference_mode_then_training(backend):
    cost = torch.rand(2, 3, 4)
    with torch.inference_mode():
        value, marginals = (
            ta.soft_edit_distance(cost, 0.123),
            ta.Lattice(-cost, -0.123, -1).marginals(),
        )
    cost.requires_grad_()
    again = ta.soft_edit_distance(cost, 0.123)
    assert_close((again, *torch.autograd.grad(again.sum(), cost)), (value, marginals.pair))


def test_python_threads_do_not_share_a_workspace():
    costs = [torch.rand(8, 60 + k, 70) for k in range(8)] * 4
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda cost: with_gradient(ta.soft_dtw, cost), costs))
    assert_close(found, [with_gradient(ta.soft_dtw, cost) for cost in costs], rtol=0, atol=0)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers(threads):
    threads(2)
    costs = list(torch.rand(4, 16, 40, 40))
    expected = [ta.soft_dtw(cost) for cost in costs]  # starts the parent's threads

    def collate(cost):
        torch.set_num_threads(2)
        return ta.soft_dtw(cost)

    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
    assert_close(list(DataLoader(costs, batch_size=None, collate_fn=collate, **options)), expected)
    assert torch.get_num_threads() == 2


def test_choosing_a_back_end(monkeypatch):
    with pytest.raises(ValueError, match=r"unknown back end 'gpu'.*reference"), ta.backend("gpu"):
        pass
    monkeypatch.setenv("TORCHALIGN_BACKEND", "fast")
    with pytest.raises(ValueError, match="unknown TORCHALIGN_BACKEND 'fast'"):
        ta.soft_dtw(torch.ones(1, 1, 1))
    with ta.backend("reference"):
        assert ta.soft_dtw(torch.ones(1, 1, 1)) == 1


def test_an_exported_loss_keeps_its_gradient():
    loss, x, y = ta.nn.SoftDTWLoss(), torch.rand(2, 3, 4), torch.rand(2, 5, 4)
    exported = torch.export.export(loss, (x, y)).module()
    x.requires_grad_()
    assert_close(*[torch.autograd.grad(f(x, y), x) for f in (exported, loss)])


def test_marginals_of_a_frozen_networks_output(backend):
    def gradients(scores):
        gap, transition = torch.tensor(-1.0, requires_grad=True), torch.eye(3, requires_grad=True)
        pairs = ta.Lattice(scores, gap, gap).marginals().pair
        states = ta.Chain(torch.zeros(3), transition, scores).marginals()
        return torch.autograd.grad(pairs.square().sum() + states.square().sum(), (gap, transition))

    with torch.inference_mode():
        frozen = torch.rand(2, 4, 3)
    assert_close(gradients(frozen), gradients(frozen.clone()))
