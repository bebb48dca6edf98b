import math
from itertools import product

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchalign as ta

pytestmark = pytest.mark.usefixtures("backend")
N, M = [4, 2], [1, 3]
LOSSES = "NeuralEditLoss", "SoftDTWLoss", "SoftEditDistanceLoss"


def padded(x, *lengths, value=math.nan):
    for axis, sizes in enumerate(lengths, 1):
        for b, size in enumerate(sizes):
            x[b].narrow(axis - 1, size, x.shape[axis] - size).fill_(value)
    return x


def example(name):
    """A loss's class, its two inputs with rubbish as padding, and each pair's own inputs."""
    y = padded(torch.randint(3, (2, 3)), M, value=-100)
    if name == "NeuralEditLoss":
        x = padded(torch.randn(2, 5, 4, 7), [n + 1 for n in N], [m + 1 for m in M])
        own = [x[b : b + 1, : N[b] + 1, : M[b] + 1] for b in range(2)]
    else:
        x = padded(torch.randn(2, 4, 3), N)
        own = [x[b : b + 1, : N[b]] for b in range(2)]
        y = padded(torch.randn(2, 3, 3), M) if name == "SoftDTWLoss" else y
    return getattr(ta.nn, name), x, y, [(own[b], y[b : b + 1, : M[b]]) for b in range(2)]


@pytest.mark.parametrize("name", LOSSES)
def test_padding_and_reductions(name):
    loss, x, y, alone = example(name)
    expected = torch.stack([loss()(*pair) for pair in alone])
    assert_close(loss(reduction="none")(x, y, N, M), expected)
    assert_close(
        loss(reduction="sum")(x, y, torch.tensor(N).int(), torch.tensor(M)), expected.sum()
    )
    value = loss()(x.requires_grad_(), y, N, M)
    assert_close(value, expected.mean())
    value.backward()
    assert x.grad.isfinite().all()
    assert not x.grad[x.isnan()].any()
    with pytest.raises(ValueError, match=r"unknown reduction 'means'.*'mean'"):
        loss(reduction="means")
    with pytest.raises(ValueError, match=r"source_lengths\[0\] is 9"):
        loss()(x, y, [9, 1], M)
    with pytest.raises(ValueError, match="must have the shape"):
        loss()(x[0], y, N, M)


@pytest.mark.parametrize("name", LOSSES)
def test_gradients(name):
    loss, x, y, _ = example(name)
    inputs = [
        z.nan_to_num().double().requires_grad_() if z.is_floating_point() else z for z in (x, y)
    ]
    assert gradcheck(lambda *z: loss()(*z, N, M), inputs, fast_mode=True)


def test_confident_predictions_cost_their_edit_distance():
    def ids(text):
        return torch.tensor([[max(ord(letter) - 96, 0) for letter in text]])

    loss = ta.nn.SoftEditDistanceLoss(temperature=0, blank=0)
    assert loss(100 * torch.eye(27)[ids("in tent  ion")], ids("execution")) == 5


def test_padding_in_targets_needs_lengths():
    with pytest.raises(ValueError, match=r"targets\[0, 1\] is -100.*target_lengths"):
        ta.nn.SoftEditDistanceLoss()(torch.zeros(1, 2, 3), torch.tensor([[1, -100]]))


def test_costs_and_temperature_can_be_learned():
    delete, temperature = (torch.nn.Parameter(torch.tensor(0.5)) for _ in range(2))
    loss = ta.nn.SoftEditDistanceLoss(delete=delete, temperature=temperature)
    loss(torch.randn(2, 4, 3), torch.randint(3, (2, 3))).backward()
    assert len(list(loss.parameters())) == 2
    assert delete.grad >= 1  # each source has a symbol too many
    assert temperature.grad < 0


def test_dtw_loss_is_soft_dtw_of_squared_distances_even_far_from_the_origin():
    x, y = 1000 + torch.randn(2, 6, 4), 1000 + torch.randn(2, 5, 4)
    expected = ta.soft_dtw((x[:, :, None] - y[:, None]).square().sum(3), temperature=0.4)
    assert_close(ta.nn.SoftDTWLoss(temperature=0.4, reduction="none")(x, y), expected)


def test_the_divergence():
    zeros, divergence = torch.zeros(1, 2, 1), ta.nn.SoftDTWLoss(divergence=True)
    assert ta.nn.SoftDTWLoss()(zeros, zeros).item() == pytest.approx(-math.log(3))
    assert divergence(zeros, zeros) == 0
    # 5 paths through 2 × 3 cells, 3 through 2 × 2 and 13 through 3 × 3.
    assert divergence(zeros, torch.zeros(1, 3, 1)).item() == pytest.approx(
        math.log(39 / 25) / 2, 1e-5
    )
    x = torch.randn(3, 9, 4)
    assert divergence(x, x.clone()) == 0
    assert divergence(x, x[:, :5]) > 0


@pytest.mark.large
def test_dtw_loss_makes_no_tensor_of_all_differences():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    x, y = torch.randn(2, 2, 20, 16).requires_grad_()
    with Largest() as largest:
        ta.nn.SoftDTWLoss()(x, y).backward()
    assert 2 * 20 * 20 <= largest.size < 2 * 20 * 20 * 4


def test_zero_infinity():
    x = torch.randn(2, 3, 2, requires_grad=True)
    assert ta.nn.SoftDTWLoss()(x, x, [0, 3]) == math.inf
    losses = ta.nn.SoftDTWLoss(zero_infinity=True, divergence=True, reduction="none")(
        x, x + 1, [0, 3]
    )
    losses.sum().backward()
    assert losses[0] == 0 < losses[1]
    assert not x.grad[0].any()


@pytest.mark.large
def test_the_neural_edit_model_sums_to_one_over_all_targets():
    longest, logits = 7, torch.randn(1, 3, 8, 5, dtype=torch.float64)
    logits[:, :, 5:, 2:4] = -math.inf  # no insertion from the fifth symbol on: at most 7 in all
    texts = [x for size in range(longest + 1) for x in product(range(2), repeat=size)]
    targets = torch.tensor([[*x, *[0] * (longest - len(x))] for x in texts])
    loss = ta.nn.NeuralEditLoss(reduction="none")
    losses = loss(logits.expand(len(texts), -1, -1, -1), targets, None, [len(x) for x in texts])
    assert (-losses).exp().sum().item() == pytest.approx(1, abs=1e-12)


@pytest.mark.large
def test_soft_dtw_keeps_small_distances_in_a_wide_range():
    series = torch.linspace(0, 1000, 300).view(1, -1, 1)
    loss = ta.nn.SoftDTWLoss(temperature=0)(series + 0.01, series)
    assert_close(loss, (series + 0.01 - series).square().sum())


@pytest.mark.parametrize("temperature", [0.5, torch.tensor([0.5, 0.5])])
def test_soft_dtw_loss_lets_its_inputs_change_before_the_backward_pass(temperature):
    leaf, y = torch.randn(2, 5, 3, requires_grad=True), torch.randn(2, 4, 3)
    loss = ta.nn.SoftDTWLoss(temperature=temperature)
    expected, x = torch.autograd.grad(loss(leaf, y), leaf), leaf * 1
    value = loss(x, y)
    x.detach().zero_(), y.zero_()
    assert_close(torch.autograd.grad(value, leaf), expected)


def test_soft_dtw_loss_has_second_derivatives_where_both_sides_are_one_tensor():
    x, y = (torch.randn(2, n, 2, dtype=torch.float64, requires_grad=True) for n in (3, 4))
    loss = ta.nn.SoftDTWLoss(divergence=True, reduction="none")
    assert torch.autograd.gradcheck(loss, (x, y), check_batched_grad=True)
    assert torch.autograd.gradgradcheck(loss, (x, y))


def test_soft_dtw_loss_takes_a_frozen_target_and_any_backward_pass():
    x = torch.rand(3, 4, 5, requires_grad=True)
    with torch.inference_mode():
        y = torch.rand(3, 6, 5)
    values = ta.nn.SoftDTWLoss(reduction="none")(x, y)

    def gradient(weights):
        return torch.autograd.grad(values, x, weights, retain_graph=True)[0]

    expected = torch.stack([*map(gradient, torch.eye(3))])
    assert_close(torch.vmap(gradient)(torch.eye(3)), expected)
    with torch.inference_mode():
        assert torch.equal(gradient(torch.eye(3)[0]), expected[0])


@pytest.mark.parametrize("depth", [2, 6000])
def test_zero_infinity_does_not_hide_an_infinite_input(depth):
    x, y = torch.rand(1, 3, depth), torch.rand(1, 4, depth)
    x[0, 1, 0] = math.inf
    assert ta.nn.SoftDTWLoss(zero_infinity=True)(x, y).isnan()
