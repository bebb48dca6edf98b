"""Every mode and option, on every back end, against the list of all paths."""

import math
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.lattice.enumeration import VARIANTS, listed, random_case

pytestmark = [
    pytest.mark.any_device,
    pytest.mark.usefixtures("backend"),
    pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS),
]
EXACT = {"rtol": 1e-10, "atol": 1e-10}


@st.composite
def cases(draw):
    size = draw(st.tuples(st.integers(0, 4), st.integers(0, 4)).map(lambda x: (4 - x[0], 4 - x[1])))
    pair = st.tuples(st.integers(0, size[0]), st.integers(0, size[1]))
    return draw(st.integers(0, 2**16)), {
        "lengths": [size, *draw(st.lists(pair, min_size=1, max_size=3))],
        "size": size,
        "gaps": draw(st.sampled_from(["number", "symbol", "cell"])),
        "band": draw(st.sampled_from([None, None, 0, 1])),
        "forbid": draw(st.sampled_from([0.0, 0.3])),
        "temperature": draw(st.sampled_from([0.05, 1.0, 3.0])),
    }


def build(variant, drawn):
    torch.manual_seed(drawn[0])
    return random_case(**drawn[1], **variant)


def on_random_cases(check, variant):
    @settings(max_examples=12)
    @given(cases())
    def run(drawn):
        check(build(variant, drawn))

    run()


def test_sums(variant):
    on_random_cases(check_sums, variant)


def check_sums(case):
    lattice = case.lattice()
    value, entropy, marginals = (
        lattice.log_partition(),
        lattice.entropy(),
        lattice.marginals().moves,
    )
    for b in range(len(case.lengths)):
        paths, scores, log_probs = case.distribution(b)
        assert_close(value[b], case.temperature * (scores / case.temperature).logsumexp(0), **EXACT)
        assert_close(entropy[b], -(log_probs.exp() * log_probs).sum(), **EXACT)
        for step, counts in case.counts(b, paths, log_probs.exp(), marginals).items():
            assert_close(marginals[step][b], counts[b], **EXACT)


def test_best_paths(variant):
    on_random_cases(check_best_paths, variant)


def check_best_paths(case):
    lattice = case.lattice()
    best, top = lattice.best(), lattice.topk(6)
    log_probs = lattice.log_prob(top)
    assert_close(lattice.log_prob(best), log_probs[:, 0], **EXACT)
    expected = [case.distribution(b) for b in range(len(case.lengths))]
    case.temperature = 0.0
    assert torch.equal(case.lattice().log_partition(), best.score)
    marginals = case.lattice().marginals().moves
    for b, (paths, scores, expected_log_probs) in enumerate(expected):
        count = min(len(paths), 6)
        found = [listed(top, b, k) for k in range(count)]
        indices = [paths.index(path) for path in found]
        assert len(set(found)) == count
        assert_close(top.score[b, :count], scores.sort(descending=True).values[:count], **EXACT)
        assert_close(top.score[b, :count], scores[indices], **EXACT)
        assert_close(log_probs[b, :count], expected_log_probs[indices], **EXACT)
        assert (top.score[b, count:] == -math.inf).all()
        assert (log_probs[b, count:] == -math.inf).all()
        assert not top.steps[b, count:].any()
        assert best.score[b] == top.score[b, 0]
        assert listed(best, b) == listed(top, b, 0)
        for step, counts in case.counts(b, found[:1], [1][:count], marginals).items():
            assert torch.equal(marginals[step][b], counts[b])


def test_pairs_that_cross_blocks_of_rows_and_of_columns(variant):
    """They are thin, so that their paths can still be listed."""
    case = random_case([(9, 2), (1, 17), (2, 1), (8, 1), (0, 3)], (9, 17), gaps="cell", **variant)
    check_sums(case)
    check_best_paths(case)


@pytest.mark.parametrize("band", [None, 1])
def test_samples_follow_the_distribution(variant, band):
    case = random_case([(3, 4), (2, 2), (0, 1)], (3, 4), band=band, temperature=1.5, **variant)
    lattice, draws = case.lattice(), 4000
    samples, marginals = lattice.sample(draws), lattice.marginals().moves
    for b in range(3):
        paths, scores, log_probs = case.distribution(b)
        if not paths:
            assert (samples.score[b] == -math.inf).all()
            continue
        starts, steps = samples.start[b].tolist(), samples.steps[b].tolist()
        drawn = [
            (tuple(start), tuple(tuple(step) for step in path if any(step)))
            for start, path in zip(starts, steps, strict=True)
        ]
        assert_close(samples.score[b, :50], scores[[paths.index(x) for x in drawn[:50]]], **EXACT)
        seen = Counter(drawn)
        assert set(seen) <= set(paths)
        frequencies = torch.tensor([seen[path] / draws for path in paths])
        five_sigma = 5 * math.sqrt(0.25 / draws)
        assert (frequencies - log_probs.exp()).abs().max() < five_sigma
        for step, counts in case.counts(b, paths, frequencies, marginals).items():
            assert_close(counts[b], marginals[step][b], rtol=0, atol=five_sigma)


def as_function(case, method):
    def function(temperature, *leaves):
        case.temperature = temperature
        case.moves = dict(zip(case.moves, leaves, strict=False))
        case.gap_start = leaves[-1] if case.gap_start is not None else None
        return method(case.lattice())

    temperature = torch.tensor(0.8, dtype=torch.float64)
    return function, [x.requires_grad_() for x in (temperature, *case.leaves)]


@pytest.mark.parametrize(("gaps", "band"), [("number", None), ("symbol", 1), ("cell", None)])
def test_first_and_second_derivatives(variant, gaps, band):
    case = random_case([(3, 4), (2, 2)], (3, 4), gaps=gaps, band=band, padding=0.0, **variant)
    function, inputs = as_function(case, lambda lattice: lattice.log_partition())
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_derivatives_of_marginals_entropy_and_paths(variant):
    case = random_case([(3, 4), (2, 2)], (3, 4), padding=0.0, **variant)
    paths = case.lattice().topk(1)

    def results(lattice):
        marginals = lattice.marginals().moves.values()
        return *marginals, lattice.entropy(), lattice.log_prob(paths), lattice.best().score

    assert gradcheck(*as_function(case, results), fast_mode=True)


def test_gradients_equal_those_of_the_enumeration(variant):
    """With NaN in the padding, forbidden moves, and a temperature that is learned."""
    case = random_case([(3, 3), (2, 3), (0, 2)], (3, 4), gaps="cell", forbid=0.2, **variant)
    case.temperature = torch.tensor(0.7, dtype=torch.float64)
    leaves = [x.requires_grad_() for x in (*case.leaves, case.temperature)]
    upstream = torch.randn(3, dtype=torch.float64)
    expected = sum(x.nan_to_num(0, 0, 0).sum() * 0 for x in leaves)
    for b in range(3):
        paths, scores, _ = case.distribution(b)
        if paths:
            value = case.temperature * (scores / case.temperature).logsumexp(0)
            expected = expected + upstream[b] * value
    found = torch.autograd.grad(case.lattice().log_partition(), leaves, upstream)
    assert_close(found, torch.autograd.grad(expected, leaves), **EXACT)
