"""The lattices of `definitions`, on every back end, against the list of all paths."""

import math
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.lattice.definitions import KINDS, expected_counts

pytestmark = [
    pytest.mark.any_device,
    pytest.mark.usefixtures("backend"),
    pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS),
]
EXACT = {"rtol": 1e-9, "atol": 1e-9}


@st.composite
def cases(draw):
    size = 5 - draw(st.integers(0, 5)), 3 - draw(st.integers(0, 3))
    pair = st.tuples(st.integers(0, size[0]), st.integers(0, size[1]))
    lengths = [size, *draw(st.lists(pair, min_size=1, max_size=3))]
    options = draw(st.sampled_from([0.0, 0.15])), draw(st.sampled_from([0.05, 1.0, 3.0]))
    return draw(st.integers(0, 2**16)), lengths, size, *options


def on_random_cases(check, kind):
    @settings(max_examples=10)
    @given(cases())
    def run(drawn):
        torch.manual_seed(drawn[0])
        check(kind(*drawn[1:4]), drawn[4])

    run()


def test_sums_and_gradients(kind):
    on_random_cases(check_sums, kind)


def check_sums(case, temperature):
    lattice = case.lattice(*[x.requires_grad_() for x in case.inputs], temperature=temperature)
    value, entropy, marginals = lattice.log_partition(), lattice.entropy(), lattice.marginals()
    assert_close(marginals.log_partition, value, **EXACT)
    weights, total = torch.rand_like(value), sum(x.flatten()[:0].sum() for x in case.inputs)
    for b in range(case.batch):
        _, scores, log_probs, found = case.distribution(b, temperature)
        expected = temperature * (scores / temperature).logsumexp(0)
        total = total + (weights[b] * expected if found else 0)
        assert_close(value[b], expected, **EXACT)
        assert_close(entropy[b], -(log_probs.exp() * log_probs).sum(), **EXACT)
        counts = {key: torch.zeros_like(x[b]) for key, x in marginals.moves.items()}
        for (key, place), count in expected_counts(found, log_probs.detach().exp()).items():
            counts[key][place] = count
        assert_close({key: x[b] for key, x in marginals.moves.items()}, counts, **EXACT)
    expected = torch.autograd.grad(total, case.inputs)
    assert_close(torch.autograd.grad(value, case.inputs, weights), expected, **EXACT)


def test_best_paths(kind):
    on_random_cases(check_best_paths, kind)


def check_best_paths(case, temperature):
    lattice = case.lattice(temperature=temperature)
    best, top = lattice.best(), lattice.topk(6)
    log_probs = lattice.log_prob(top)
    assert_close(lattice.log_prob(best), log_probs[:, 0], **EXACT)
    assert_close(case.lattice(temperature=0).log_partition(), best.score, **EXACT)
    assert_close(best.score, top.score[:, 0], **EXACT)
    for b in range(case.batch):
        paths, scores, expected, _ = case.distribution(b, temperature)
        count = min(len(paths), 6)
        indices = [paths.index(case.key(top, b, k)) for k in range(count)]
        assert len(set(indices)) == count
        assert_close(top.score[b, :count], scores.sort(descending=True).values[:count], **EXACT)
        assert_close(top.score[b, :count], scores[indices], **EXACT)
        assert_close(log_probs[b, :count], expected[indices], **EXACT)
        assert (top.score[b, count:] == -math.inf).all()
        assert (log_probs[b, count:] == -math.inf).all()
        assert not top.steps[b, count:].any()
        if count:
            assert_close(scores[paths.index(case.key(best, b))], best.score[b], **EXACT)


def test_samples_follow_the_distribution(kind):
    case, draws = kind([(4, 2), (3, 1)], (4, 2)), 3000
    lattice = case.lattice(temperature=1.5)
    samples = lattice.sample(draws)
    for b in range(case.batch):
        paths, scores, log_probs, _ = case.distribution(b, 1.5)
        keys = [case.key(samples, b, k) for k in range(draws)]
        assert_close(samples.score[b], scores[[*map(paths.index, keys)]], **EXACT)
        counts, probs = Counter(keys), log_probs.exp()
        shares = probs.new_tensor([counts[x] / draws for x in paths])
        assert ((shares - probs).abs() <= 5 * (probs * (1 - probs) / draws).sqrt() + 1e-3).all()


@pytest.mark.slow
def test_derivatives_in_both_modes_with_a_learned_temperature(kind):
    case = kind([(5, 2), (3, 1)], (5, 2))
    paths = case.lattice().sample(2)
    inputs = [x.nan_to_num().requires_grad_() for x in case.inputs]
    heat = torch.tensor([0.7, 1.3], dtype=torch.float64, requires_grad=True)

    def verbs(temperature, *scores):
        lattice = case.lattice(*scores, temperature=temperature)
        sums = lattice.log_partition(), lattice.entropy(), lattice.log_prob(paths)
        return *sums, lattice.topk(2).score[0], *lattice.marginals().moves.values()

    def value(*scores):
        return case.lattice(*scores, temperature=0.7).log_partition()

    assert gradcheck(verbs, [heat, *inputs], fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(value, inputs, fast_mode=True, check_fwd_over_rev=True)
