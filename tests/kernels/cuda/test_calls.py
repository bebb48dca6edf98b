"""Calls on chains, lattices and strings on the simulated GPU: their results and their launches."""

import math
import random

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.kernels.cuda import counting
from tests.kernels.cuda.counting import first_marginals

slow = pytest.mark.slow
CLOSE = {"rtol": 1e-4, "atol": 1e-4, "check_device": False, "check_dtype": False}


def on(device, *tensors, dtype=None):
    return [x.detach().to(device, dtype).requires_grad_() for x in tensors]


def gradients(value, inputs):
    return torch.autograd.grad(value.nan_to_num(0, 0, 0).sum(), inputs)


VERBS = {
    "total": lambda x, inputs: [y := x.log_partition(), *gradients(y, inputs)],
    "marginals": lambda x, _: first_marginals(x),
    "entropy": lambda x, _: x.entropy(),
    "best": lambda x, _: [*x.best()],
    "topk": lambda x, _: [*x.topk(3)],
    "sample": lambda x, _: x.sample(3).score > -math.inf,
    "second": lambda x, inputs: torch.autograd.grad(first_marginals(x).square().sum(), inputs),
}
STRUCTURES = {
    "chain": (lambda n: [(5,), (5, 5), (3, n, 5)], lambda x, n: ta.Chain(*x, lengths=n)),
    "stepwise chain": (
        lambda n: [(3, 5), (3, n - 1, 5, 5), (3, n, 5)],
        lambda x, n: ta.Chain(*x, lengths=n),
    ),
    "edits": (lambda n: [(3, n, n - 1)], lambda x, n: ta.Lattice(*x, -1, -1.5, source_lengths=n)),
    "local affine": (
        lambda n: [(3, n, n - 1)],
        lambda x, n: ta.Lattice(*x, -1, -1.5, mode="local", gap_start=-2, source_lengths=n),
    ),
    "long moves": (
        lambda n: [(3, n, n - 1), (3, n - 11, n - 1)],
        lambda x, n: ta.Lattice.from_moves(
            {(1, 1): x[0], (12, 1): x[1], (1, 0): -1.0, (0, 1): -1.5}, source_lengths=n
        ),
    ),
}


@slow
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("name", STRUCTURES)
def test_a_call_agrees_with_the_cpu_in_a_few_launches(gpu, name, verb):
    """On a second device, while the first is current."""
    (shapes, make), launches = STRUCTURES[name], []
    for size in 14, 14, 75:
        scores, lengths = [torch.randn(x) for x in shapes(size)], torch.tensor([size, 0, size // 2])
        inputs, own = on("cuda:1", *scores), lengths.to("cuda:1")
        VERBS[verb](make(inputs, own), inputs)
        gpu.reset()
        found = VERBS[verb](make(inputs, own), inputs)
        launches.append(gpu.launches)
        assert gpu.kernels and gpu.waits.total() == gpu.uploads.total() == 0
        inputs = on("cpu", *scores, dtype=torch.float64)
        assert_close(found, VERBS[verb](make(inputs, lengths), inputs), **CLOSE)
    assert launches[1] == launches[2] <= (50 if verb == "second" else 30)


@slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_samples_have_their_probabilities(gpu, name):
    """Their mean surprise is the entropy, and the gradient of their scores the marginals."""
    (shapes, make), count = STRUCTURES[name], 2000
    inputs = on("cuda", *(torch.randn(x) for x in shapes(13)))
    distribution = make(inputs, torch.tensor([13, 3, 5]).to("cuda"))
    drawn = distribution.sample(count)
    surprise = -distribution.log_prob(drawn).detach().cpu()
    assert (
        (surprise.mean(1) - distribution.entropy().cpu()).abs() < 4 * surprise.std(1) / count**0.5
    ).all()
    used = torch.autograd.grad(drawn.score.mean(1).sum(), inputs[-1])[0]
    expected = torch.autograd.grad(distribution.log_partition().sum(), inputs[-1])[0]
    assert (used - expected).abs().max().item() < 4.5 * 0.5 / count**0.5


@slow
@pytest.mark.parametrize("name", ["chain", "edits", "local affine"])
def test_the_log_probability_of_given_paths(gpu, name):
    """Of paths from other scores and lengths, some of which are not this one's."""
    shapes, make = STRUCTURES[name]
    scores, weights = [torch.randn(x) for x in shapes(9)], torch.randn(3, 4)
    paths, results = make(scores, torch.tensor([9, 5, 4])).sample(4), []
    for device in "cuda", "cpu":
        inputs, own = (
            on(device, *(x.flip(-1) for x in scores)),
            type(paths)(*(x.to(device) for x in paths)),
        )
        logs = make(inputs, torch.tensor([9, 6, 4]).to(device)).log_prob(own)
        total = (logs.nan_to_num(0, 0, 0).square() * weights.to(device)).sum()
        direct = torch.autograd.grad(total, inputs, retain_graph=True)
        first = torch.autograd.grad(total, inputs, create_graph=True)
        results.append([logs, direct, first, torch.autograd.grad(first[-1].square().sum(), inputs)])
    assert results[1][0].isinf().any() or name == "local affine"
    assert_close(*results, **CLOSE | {"atol": 1e-2})


@slow
@pytest.mark.parametrize("shape", counting.CHAINS[:-1], ids=str)
def test_a_chain_takes_at_most_three_times_what_it_needs(gpu, shape):
    """Beyond 64 states the matrix does not fit in registers, and is read at each step."""
    counts, (instructions, size) = counting.of_chain(gpu, shape), counting.chain_needs(shape[2])
    assert counts.instructions <= 3 * instructions
    assert counts.bytes <= (3 * size if shape[2] <= 64 else 9)
    assert counts.doubles < 0.01 * counts.instructions
    assert all(counting.resources(x.binary)[1] == 0 for x in counts.kernels)


@slow
@pytest.mark.parametrize("states", [2, 17, 128, 300])
def test_chains_of_any_size(gpu, states):
    """Left to right, so that plain sums underflow; with large scores, a NaN, and no path."""
    shapes = (states,), (states, states), (5, 12, states)
    start, transition, emission = (torch.randn(x) for x in shapes)
    transition[torch.ones_like(transition).tril(-1).bool()] = -math.inf
    emission[0, :4, 0], emission[0, 4:, 0], emission[1] = -30, 30, emission[1] - 10_000
    emission[2, 3, 1], emission[3, 5], emission[4, 7:] = math.nan, -math.inf, math.nan
    found = []
    for device, dtype in ("cuda", None), ("cpu", torch.float64):
        inputs = on(device, start, transition.expand(5, -1, -1), emission, dtype=dtype)
        chain = ta.Chain(*inputs, lengths=[12, 12, 12, 12, 7])
        total = chain.log_partition()
        _, pairs, each = gradients(total, inputs)
        found.append([total, *(x.cpu()[[0, 1, 3, 4]] for x in (pairs, each)), *chain.best()])
    assert found[1][0][2].isnan() and found[1][0][3] == -math.inf
    assert_close(*found, **CLOSE, equal_nan=True)


@slow
def test_the_edges_of_a_chain(gpu):
    """Paths that run out, masks of the least float, expanded scores, and no steps."""
    least, scores = torch.finfo().min, [torch.randn(x) for x in ((1, 5), (5, 5), (3, 3, 5))]
    scores[2][0, :, 1:], scores[2][0, 1, 1], scores[2][1, 1], scores[2][2, 1:] = (
        -math.inf,
        0,
        least,
        least,
    )
    found = []
    for device in "cuda", "cpu":
        start, transition, emission = on(device, *scores)
        start = start.expand(3, 5)
        chain = ta.Chain(start, transition, emission)
        each = gradients(ta.Chain(start, transition, emission.clamp(min=-9)).log_partition(), start)
        empty = gradients(ta.Chain(start[0], transition, emission[:, :0]).log_partition(), start)
        logs = chain.log_prob(torch.zeros(3, 3, dtype=torch.int64))
        found.append([chain.log_partition(), chain.topk(6).score[0], logs[0], each, empty])
    assert found[1][1].isfinite().sum() == 2
    assert_close(*found, **CLOSE)


@slow
def test_a_transducers_node_may_be_masked_whole(gpu):
    logits, found = torch.randn(1, 2, 2, 3), []
    logits[0, 0, 1] = torch.finfo().min
    for device in "cuda", "cpu":
        (own,) = on(device, logits)
        loss = ta.nn.RNNTLoss()(own, torch.ones(1, 1).long().to(device))
        found.append([loss, *torch.autograd.grad(loss, own)])
    assert_close(*found, **CLOSE)


@slow
def test_exact_pairs_are_halved_if_memory_runs_out(gpu):
    sides = strings(200, 9), strings(201, 9)[1:]
    expected = ta.edit_distance(*sides), ta.error_rate(*sides, units="char").counts
    ta.edit_distance("a", "b", device="cuda"), ta.align("a", "b", device="cuda")
    gpu.limit = 8000
    rates = ta.error_rate(*sides, units="char", device="cuda")
    assert_close((ta.edit_distance(*sides, device="cuda"), rates.counts), expected, **CLOSE)
    assert gpu.refused


@slow
def test_float32_holds_over_a_long_chain(gpu):
    scores = torch.randn(5), torch.randn(5, 5), 3 * torch.randn(1, 20_000, 5)
    found, expected = (
        VERBS["total"](ta.Chain(*x), x)
        for x in (on("cuda", *scores), on("cpu", *scores, dtype=torch.float64))
    )
    assert_close(found[0], expected[0], **CLOSE | {"rtol": 1e-6})
    assert_close(found, expected, **CLOSE)


@slow
def test_a_crf(gpu):
    emissions, labels = torch.randn(3, 9, 5), torch.randint(5, (3, 9))
    labels[1, 2] = -100
    scores, found = [torch.randn(5), torch.randn(5, 5), torch.randn(5), emissions], []
    for device in "cpu", "cuda", "cuda":
        crf, inputs = ta.nn.CRF(5), on(device, *scores)
        crf._parameters.update(zip(("start", "transition", "end"), inputs, strict=False))
        given = labels.to(device), torch.tensor([9, 6, 0]).to(device)
        gpu.reset()
        loss = crf(inputs[3], *given)
        forward, changes = gpu.launches, torch.autograd.grad(loss, inputs)
        launches, waits = gpu.launches, gpu.waits.total()
        found.append([loss, changes, crf.decode(inputs[3], given[1])])
    assert_close(found[2], found[0], **CLOSE)
    assert forward <= 21 and launches <= 34 and waits == 0


def strings(count, longest, letters="abc"):
    draw = random.Random(count)
    return ["".join(draw.choices(letters, k=draw.randint(0, longest))) for _ in range(count)]


@pytest.mark.parametrize(
    "costs",
    [
        {},
        pytest.param({"transpose": 1}, marks=slow),
        pytest.param({"insert": 3, "delete": 3, "substitute": 3}, marks=slow),
        pytest.param({"insert": 0.5, "delete": 2, "substitute": 3}, marks=slow),
        pytest.param({"insert": 0, "substitute": -1}, marks=slow),
        pytest.param(
            {"delete": {"a": 3}, "substitute": {("a", "b"): 4, ("b", "b"): 1}}, marks=slow
        ),
    ],
    ids=str,
)
def test_exact_distances_and_their_ties(gpu, costs):
    """Words, pairs for each number of lanes, and pairs of several strips."""
    sources = strings(60, 12) + strings(30, 200, "ab") + ["ab" * 16, "ba" * 512, "abc" * 750]
    targets = strings(61, 12)[1:] + strings(31, 200, "ab")[1:] + ["ba" * 16, "ab" * 40, "cab" * 30]
    found = ta.edit_distance(sources, targets, device="cuda", **costs)
    assert torch.equal(found.cpu(), ta.edit_distance(sources, targets, **costs))
    assert {x.name for x in gpu.kernels} == {"exact_sweep"}
    for pair in [*zip(sources, targets, strict=True)][::4]:
        assert ta.align(*pair, device="cuda", **costs) == ta.align(*pair, **costs)


@slow
def test_error_rates_with_a_pair_for_the_cpu(gpu):
    references, hypotheses = [*strings(50, 40), "ab" * 2100], [*strings(51, 40)[1:], "abb" * 1400]
    found, expected = (
        ta.error_rate(references, hypotheses, units="char", device=x) for x in ("cuda", "cpu")
    )
    assert torch.equal(found.counts.cpu(), expected.counts)


def test_the_distance_of_words_takes_at_most_40_instructions_a_cell(gpu):
    pairs = counting.made_up(2000, 26, 4, 13)
    counts = counting.of_distances(gpu, pairs)
    assert counts.instructions <= 40 and counts.launches <= 30 and counts.doubles == 0
