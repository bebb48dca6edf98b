"""Chains, against listing every path."""

import math
from itertools import pairwise, product

import pytest
import torch

import torchalign as ta


def scores(states, size, batch=(), scale=1.0, forbidden=0.0, count=4):
    shapes = (*batch, states), (*batch, states, states), (count, size, states), (*batch, states)
    found = [scale * torch.randn(x, dtype=torch.float64) for x in shapes]
    return [
        x.masked_fill(torch.rand(x.shape) < forbidden, -math.inf).requires_grad_() for x in found
    ]


def chain(start, transition, emission, end, lengths=None):
    return ta.Chain(start, transition, emission, lengths=lengths, end=end)


def listed(given, b, length):
    start, transition, emission, end = (
        x[b] if x.dim() == n else x for x, n in zip(given, (2, 3, 3, 2), strict=True)
    )
    paths = [*product(range(len(start)), repeat=length)]
    terms = (
        [
            start[x[0]],
            end[x[-1]],
            *emission[range(length), x],
            *(transition[y] for y in pairwise(x)),
        ]
        for x in paths
    )
    return paths, torch.stack([sum(x) for x in terms])


@pytest.mark.any_device
@pytest.mark.parametrize("batch", [(), (4,)])
@pytest.mark.parametrize(("scale", "forbidden"), [(1, 0), (1, 0.3), (150, 0.2), (2000, 0.1)])
def test_it_equals_enumeration(backend, batch, scale, forbidden):
    given, lengths, upstream = scores(3, 4, batch, scale, forbidden), [4, 1, 0, 3], torch.randn(4)
    given[2].data[3, 3:] = math.nan
    own = chain(*given, lengths)
    total, marginals, best, loss = own.log_partition(), own.marginals(), own.best(), 0
    assert (total[2], best.score[2], marginals[2].sum()) == (0, 0, 0)
    for b in 0, 1, 3:
        paths, values = listed(given, b, lengths[b])
        torch.testing.assert_close([total[b], best.score[b]], [values.logsumexp(0), values.max()])
        if values.max() == -math.inf:
            assert (marginals[b].sum(), best.states[b].max()) == (0, -1)
            continue
        loss = loss + upstream[b] * values.logsumexp(0)
        assert best.states[b].tolist() == [*paths[values.argmax()], *[-1] * (4 - lengths[b])]
        torch.testing.assert_close(own.log_prob(best.states)[b], values.log_softmax(0).max())
        both = (own.forward() + own.backward())[b] - total[b]
        torch.testing.assert_close(both.exp(), marginals[b])
    expected = torch.autograd.grad(loss, given)
    torch.testing.assert_close(torch.autograd.grad(total, given, upstream.double()), expected)


@pytest.mark.parametrize(("states", "size"), [(1, 3), (17, 70), (45, 33)])
def test_threads_and_blocks_agree_with_the_reference(threads, states, size):
    threads(2)
    given, lengths, results = (
        scores(states, size, forbidden=0.02, count=70),
        torch.randint(size + 1, (70,)),
        [],
    )
    for name in "cpu", "reference":
        with ta.backend(name):
            own = chain(*given, lengths)
            gradients = torch.autograd.grad(own.log_partition(), given, torch.arange(70.0).double())
            results.append([own.log_partition(), own.marginals(), *own.best(), *gradients])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    "steps", [[-50] * 20 + [50] * 30, [-50] * 20 + [50] * 50 + [-50] * 20, [-900, 2000, -900]]
)
def test_a_state_that_underflows_may_still_win(steps):
    emission = torch.tensor([[[0, x] for x in steps]], dtype=torch.float64)
    own = ta.Chain(torch.zeros(2), torch.eye(2).log(), emission)
    assert own.log_partition().item() == pytest.approx(sum(steps))
    assert own.marginals()[0, :, 1].tolist() == pytest.approx([1] * len(steps))


def test_a_million_steps():
    emission, uniform = torch.rand(1, 10**6, 2).log(), torch.full((2, 2), math.log(0.5))
    own = ta.Chain(uniform[0], uniform, emission)
    expected = (emission.double().logsumexp(2) + uniform[0, 0]).sum()
    torch.testing.assert_close(own.log_partition()[0], expected.float())
    torch.testing.assert_close(own.marginals(), emission.softmax(2))
    assert (own.best().states == emission.argmax(2)).double().mean() > 0.9999


@pytest.mark.parametrize("shape", [(0, 3, 2), (2, 0, 2)])
def test_nothing_to_sweep(backend, shape):
    own = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(shape))
    assert own.log_partition().tolist() == own.best().score.tolist() == [0] * shape[0]
    assert own.marginals().shape == own.forward().shape == shape


def test_it_compiles_and_passes_gradcheck():
    given, states = scores(2, 3), torch.randint(2, (4, 3))

    def loss(*x):
        return chain(*x).log_prob(states)

    assert torch.autograd.gradcheck(loss, given)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(
        *(torch.autograd.grad(f(*given).sum(), given) for f in (loss, compiled))
    )


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match=r"transition must be a tensor \[2, 2\]"):
        ta.Chain(torch.zeros(2), torch.zeros(2, 3), torch.zeros(1, 4, 2))
    with pytest.raises(ValueError, match=r"lengths\[0\] is 5"):
        ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 4, 2), lengths=[5]).best()


def test_a_nan_shows_in_the_best_score_and_a_wrong_label_is_an_error():
    emission = torch.tensor([[[5, torch.nan], [0, 0]], [[5, 0], [0, torch.nan]]])
    chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), emission, lengths=[2, 1])
    score, states = chain.best()
    assert score[0].isnan() and score[1] == 5 and states.tolist() == [[-1, -1], [0, -1]]
    assert chain.log_prob(torch.tensor([[0, 0], [0, -100]]))[1].isfinite()
    with pytest.raises(ValueError, match="from 0 to 1"):
        chain.log_prob(torch.tensor([[0, 2], [0, 0]]))


def test_forward_mode_equals_reverse_mode():
    inputs = torch.randn(3).double(), torch.randn(3, 3).double(), torch.randn(2, 4, 3).double()
    inputs[1][0, 1] = -torch.inf
    tangents = tuple(map(torch.randn_like, inputs))

    def total(*scores):
        return ta.Chain(*scores, lengths=[4, 2]).log_partition()

    value, change = torch.func.jvp(total, inputs, tangents)
    jacobians = torch.autograd.functional.jacobian(total, inputs)
    expected = sum((x * y).flatten(1).sum(1) for x, y in zip(jacobians, tangents, strict=True))
    torch.testing.assert_close((value, change), (total(*inputs), expected))


def test_a_label_out_of_range_is_refused_when_compiled_too():
    def log_prob(states):
        return ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 2, 2)).log_prob(states)

    for function in log_prob, torch.compile(log_prob, backend="aot_eager", fullgraph=True):
        with pytest.raises(ValueError, match="from 0 to 1"):
            function(torch.tensor([[0, -100]]))


def test_states_are_whole_numbers():
    chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.randn(1, 2, 2))
    assert chain.log_prob(torch.tensor([[0.0, 1.0]])) == chain.log_prob(torch.tensor([[0, 1]]))
    with pytest.raises(ValueError, match="whole numbers"):
        chain.log_prob(torch.tensor([[0.9, 1.7]]))
