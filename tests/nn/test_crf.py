"""The CRF, and the verbs of chains, against the list of all paths."""

import math
from collections import Counter
from itertools import pairwise, product

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchalign as ta
from tests.lattice.definitions import padded
from torchalign.data.formats.tagged import entities

LENGTHS = [4, 2, 1, 0]


def scores_of(start, transitions, emissions, end):
    """{states: score}, where each step has its own transitions."""
    found = {(): torch.zeros((), dtype=emissions.dtype)} if not len(emissions) else {}
    for path in product(range(len(start)), repeat=len(emissions)) if len(emissions) else ():
        total = start[path[0]] + end[path[-1]] + emissions[range(len(path)), path].sum()
        found[path] = total + sum(transitions[t][x] for t, x in enumerate(pairwise(path)))
    return {path: x for path, x in found.items() if x > -math.inf}


def tables(stepwise, spread=1.0):
    start, end = torch.randn(2, 3, dtype=torch.float64)
    transition = spread * torch.randn((4, 3, 3, 3) if stepwise else (3, 3), dtype=torch.float64)
    transition[..., 0, 1] = -math.inf
    transition = padded(transition, [3, 1, 0, 0]) if stepwise else transition
    return start, transition, padded(spread * torch.randn(4, 4, 3).double(), LENGTHS), end


def chain_of(start, transition, emission, end):
    return ta.Chain(start, transition, emission, end=end, lengths=LENGTHS)


@pytest.mark.parametrize("spread", [1.0, 500.0])
@pytest.mark.parametrize("stepwise", [False, True])
def test_every_verb_of_a_chain(backend, stepwise, spread):
    start, transition, emission, end = given = [
        x.requires_grad_() for x in tables(stepwise, spread)
    ]
    chain, draws, total = chain_of(*given), 3000, 0
    top, samples, entropy = chain.topk(5), chain.sample(draws), chain.entropy()
    assert_close(chain.best(), (top.score[:, 0], top.states[:, 0]))
    for b, n in enumerate(LENGTHS):
        own = transition[b] if stepwise else [transition] * 3
        listed = scores_of(start, own, emission[b, :n], end)
        paths, scores = [*listed], torch.stack([*listed.values()])
        logs, count = scores.log_softmax(0), min(len(paths), 5)
        total = total + (b + 1) * scores.logsumexp(0)
        assert_close(entropy[b], -(logs.exp() * logs).sum())
        order = scores.argsort(descending=True)[:count]
        assert [tuple(x) for x in top.states[b, :count, :n].tolist()] == [paths[k] for k in order]
        missing = logs.new_full((5 - count,), -math.inf)
        assert_close(top.score[b], torch.cat([scores[order], missing]))
        assert_close(chain.log_prob(top)[b], torch.cat([logs[order], missing]))
        drawn = [tuple(x) for x in samples.states[b, :, :n].tolist()]
        assert_close(samples.score[b], scores[[*map(paths.index, drawn)]])
        shares, probs = torch.tensor([Counter(drawn)[x] / draws for x in paths]), logs.exp()
        assert ((shares - probs).abs() <= 5 * (probs * (1 - probs) / draws).sqrt() + 1e-3).all()
    found = (chain.log_partition() * torch.arange(1, 5)).sum()
    assert_close(found, total)
    assert_close(torch.autograd.grad(found, given), torch.autograd.grad(total, given))


@pytest.mark.parametrize("stepwise", [False, True])
def test_second_derivatives_of_a_chain(backend, stepwise):
    given = [x.nan_to_num(0, 0, -math.inf).requires_grad_() for x in tables(stepwise)]
    assert gradcheck(lambda *x: (chain_of(*x).marginals(), chain_of(*x).entropy()), given)
    assert gradgradcheck(lambda *x: chain_of(*x).log_partition(), given, fast_mode=True)


def test_a_chain_with_many_states():
    given = [
        torch.randn(x, dtype=torch.float64, requires_grad=True) for x in (40, (40, 40), (3, 2, 40))
    ]
    expected = ((given[0] + given[2][:, 0])[..., None] + given[1] + given[2][:, 1:]).logsumexp(
        (1, 2)
    )
    weights = torch.rand(3, dtype=torch.float64)
    found = ta.Chain(*given).log_partition()
    assert_close(*[torch.autograd.grad(x, given, weights) for x in (found, expected)])


def trained(tags=3, **options):
    crf = ta.nn.CRF(tags, reduction="none", **options).double()
    for x in crf.parameters():
        torch.nn.init.normal_(x)
    return crf


def test_positions_are_left_out_by_length_mask_and_label(backend):
    crf, emissions, labels = trained(), torch.randn(3, 6, 3).double(), torch.randint(3, (3, 6))
    mask = torch.tensor([[0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0]])
    labels[1, 1], kept = -100, [[1, 2, 4], [0, 2, 3], []]
    emissions[mask == 0] = emissions[1, 4:] = math.nan
    losses = crf(emissions.requires_grad_(), labels, [5, 4, 6], mask)
    best = crf.decode(emissions, [5, 4, 6], mask * (labels >= 0))
    for b, places in enumerate(kept):
        listed = scores_of(crf.start, [crf.transition] * 6, emissions[b, places], crf.end)
        total = torch.stack([*listed.values()]).logsumexp(0)
        assert_close(losses[b], total - listed[tuple(labels[b, places].tolist())])
        expected = dict(zip(places, max(listed, key=listed.get), strict=True))
        assert best[b].tolist() == [expected.get(t, -1) for t in range(6)]
    losses.sum().backward()
    assert [x.any(1).nonzero()[:, 0].tolist() for x in emissions.grad] == kept
    assert all(x.grad.isfinite().all() and x.grad.any() for x in crf.parameters())


@pytest.mark.parametrize("scheme", ["BIO", "BIOES", "BILOU"])
def test_a_scheme_allows_each_set_of_spans_once(scheme):
    names = ["O", *(f"{x}-{y}" for x in scheme.replace("O", "") for y in ("PER", "LOC"))]
    top = trained(names, scheme=scheme).chain(torch.zeros(1, 3, len(names)).double()).topk(60)
    paths = [[names[k] for k in x] for x in top.states[0, top.score[0].isfinite()].tolist()]
    # Three words hold 1 + 6 × 2 + 5 × 4 + 8 sets of spans of two types.
    assert len(paths) == len({frozenset(entities(x)) for x in paths}) == 41


def test_forbidden_labels_and_other_mistakes_are_named():
    emissions, forbidden = torch.zeros(1, 2, 3), torch.eye(3, dtype=torch.bool)
    labels = torch.tensor([[1, 1]])
    with pytest.raises(ValueError, match=r"labels\[0\] have a forbidden"):
        ta.nn.CRF(3, forbidden=forbidden)(emissions, labels)
    assert ta.nn.CRF(3, forbidden=forbidden, zero_infinity=True)(emissions, labels) == 0
    for wrong in 3, -1:
        with pytest.raises(ValueError, match="from 0 to 2"):
            ta.nn.CRF(3)(emissions, torch.tensor([[0, wrong]]))
    with pytest.raises(ValueError, match="pass a mask as mask="):
        ta.nn.CRF(3)(emissions, labels, labels > 0)
    with pytest.raises(ValueError, match="4 tags"):
        ta.nn.CRF(4)(emissions, labels)
    with pytest.raises(ValueError, match="'NOUN' must be O"):
        ta.nn.CRF(["O", "NOUN"], scheme="BIO")
