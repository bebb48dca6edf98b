"""The search of Models 3 to 5, against their formulas as Brown and others (1993) give them."""

import math
import random
from collections import Counter
from itertools import combinations, product

import pytest
import torch
from torch.testing import assert_close

from torchalign.kernels.cpu.word_align import hill_climbing
from torchalign.kernels.specs.fertility import (
    AFTER,
    DISPLACEMENTS,
    FIRST,
    FOLLOWER,
    SPAN,
    Placement,
    Results,
    Search,
    Sentences,
)

every_model = pytest.mark.parametrize("model", [3, 4, 5])
SHAPES = [(1, 1), (1, 5), (4, 1), (3, 4), (5, 6), (6, 3), (9, 21)]


class Pair:
    """Random tables for one pair. An alignment lists each output's input, from 1, or 0."""

    def __init__(self, n, m, most=3, p=0.2):
        def table(*shape):
            return torch.rand(shape, dtype=torch.float64) + 0.05

        self.n, self.m, self.most, self.p = n, m, most, p
        self.tensors = table(m, n + 1), table(n, most + 1), table(n, m + 1)
        self.displacements = table(AFTER + 2, 3, DISPLACEMENTS)
        self.displacements[FOLLOWER, :, : SPAN + 1] = 0
        self.t, self.fertility, self.d, self.w = (
            x.tolist() for x in (*self.tensors, self.displacements)
        )
        self.classes = torch.randint(2, (n,)).tolist(), torch.randint(3, (m,)).tolist()

    def allowed(self, a):
        return 2 * a.count(0) <= self.m and all(a.count(i) <= self.most for i in a if i)

    def any_alignment(self, rng):
        while not self.allowed(a := rng.choices(range(self.n + 1), k=self.m)):
            pass
        return a

    def neighbourhood(self, a):
        moves = [[*a[:j], i, *a[j + 1 :]] for j, i in product(range(self.m), range(self.n + 1))]
        swaps = [
            [a[k] if x == j else a[j] if x == k else a[x] for x in range(self.m)]
            for j, k in combinations(range(self.m), 2)
        ]
        return [list(x) for x in {*map(tuple, moves + swaps)} if self.allowed(x)]

    def weight(self, row, kind, displacement):
        beyond = abs(displacement) - SPAN
        if beyond < 0:
            return self.w[row][kind][displacement + SPAN]
        return self.w[row][kind][0 if displacement < 0 else -1] / (beyond + 1) / (beyond + 2)

    def choices(self, model, a):
        """For each word that is placed: its row, class and displacement, and those open to it."""
        vacant, centre, head = [*range(1, self.m + 1)], 0, FIRST
        for i in range(1, self.n + 1):
            cept = [j for j, owner in enumerate(a, 1) if owner == i]
            for k, j in enumerate(cept):
                row, last = (FOLLOWER, cept[k - 1]) if k else (head, centre)
                kind, origin = self.classes[1][j - 1], sum(x <= last for x in vacant)
                roomy = vacant[: len(vacant) - (len(cept) - 1 - k)]
                displacements = {x: v - origin for v, x in enumerate(roomy, 1) if not k or x > last}
                yield (
                    (row, kind, j - last, [])
                    if model == 4
                    else (row, kind, displacements[j], [*displacements.values()])
                )
                vacant.remove(j)
            if cept:
                centre, head = math.ceil(sum(cept) / len(cept)), AFTER + self.classes[0][i - 1]

    def probability(self, model, a):
        empty, sizes = a.count(0), [a.count(i + 1) for i in range(self.n)]
        factors = [math.comb(self.m - empty, empty), self.p**empty]
        factors += [(1 - self.p) ** (self.m - 2 * empty)]
        factors += [self.fertility[i][size] for i, size in enumerate(sizes)]
        factors += [self.t[j][i] for j, i in enumerate(a)]
        if model == 3:
            factors += map(math.factorial, sizes)
            return math.prod(factors + [self.d[i - 1][j] for j, i in enumerate(a, 1) if i])
        for row, kind, displacement, others in self.choices(model, a):
            total = sum(self.weight(row, kind, x) for x in others) if others else 1
            factors.append(self.weight(row, kind, displacement) / total)
        return math.prod(factors)

    def search(self, a, how, reverse=False):
        """The posteriors [outputs, 1 + inputs], the log-probability, and the rest."""
        t, fertilities, d = self.tensors
        start = torch.tensor(a)[:, None] == torch.arange(1, self.n + 1)
        weights, start = ((x.T if reverse else x).flatten() for x in (t[:, 1:], start))
        classes = (torch.tensor([x], dtype=torch.int32) for x in self.classes)
        lengths = torch.tensor([self.n]), torch.tensor([self.m])
        tables = weights, t[None, :, 0], fertilities[None], *classes
        results = Results(*(t.new_full(x, 7) for x in (weights.shape, (1, self.m), (1,))))
        placement = Placement(self.p, d.flatten(), torch.tensor([0]), self.displacements)
        found = hill_climbing.search(
            Sentences(*lengths, reverse, *tables, start), placement, how, results
        )
        links = results.posteriors
        links = links.view(self.n, self.m).T if reverse else links.view(self.m, self.n)
        return torch.cat([results.unlinked.T, links], 1), results.logs.item(), found


@every_model
def test_an_alignment_has_the_probability_of_the_formula(model):
    rng = random.Random(0)
    for pair in (Pair(*x) for x in [*SHAPES, (20, 40)] * 3):
        for a in (pair.any_alignment(rng) for _ in range(5)):
            best = pair.search(a, Search(model, climb=False))[2].best.item()
            assert best == pytest.approx(math.log(pair.probability(model, a)), abs=1e-10)


@pytest.mark.parametrize(("model", "counted"), [(3, 3), (3, 4), (4, 4), (4, 5), (5, 5)])
@pytest.mark.parametrize("shape", SHAPES)
def test_incremental_scores_give_the_counts_of_full_ones(model, counted, shape):
    pair, rng = Pair(*shape), random.Random(0)
    for reverse in False, True:
        centre = pair.any_alignment(rng)
        scored = [(a, pair.probability(model, a)) for a in pair.neighbourhood(centre)]
        total, expected = sum(p for _, p in scored), [Counter() for _ in range(3)]
        for a, p in scored:
            expected[0].update(dict.fromkeys(enumerate(a), p / total))
            expected[1].update({(0, i, a.count(i + 1)): p / total for i in range(pair.n)})
            for row, kind, displacement, others in pair.choices(counted, a) if counted > 3 else ():
                expected[2][0, row, kind, max(-SPAN, min(SPAN, displacement)) + SPAN] += p / total
                divisor = sum(pair.weight(row, kind, x) for x in others)
                for x in others:
                    column = max(-SPAN, min(SPAN, x)) + SPAN
                    share = pair.weight(row, kind, x) / pair.w[row][kind][column]
                    expected[2][1, row, kind, column] += p / total * share / divisor
        posteriors, log, found = pair.search(centre, Search(model, counted, 0.0, False), reverse)
        assert log == pytest.approx(math.log(total), abs=1e-10)
        assert found.inserted.item() == pytest.approx(posteriors[:, 0].sum().item())
        for x, counts in zip(
            [posteriors, found.fertilities, found.displacements], expected, strict=True
        ):
            dense = torch.zeros_like(x)
            for index, count in counts.items():
                dense[index] = count
            assert_close(x, dense, rtol=0, atol=1e-10)


@every_model
def test_the_climb_takes_the_best_step_until_there_is_none(model):
    rng = random.Random(1)
    for pair in (Pair(*x) for x in SHAPES[:-1] * 3):
        start = a = pair.any_alignment(rng)
        while (best := max(pair.neighbourhood(a), key=lambda x: pair.probability(model, x))) != a:
            a = best
        found = pair.search(start, Search(model, least=0.0))[2]
        assert found.best.item() == pytest.approx(math.log(pair.probability(model, a)))


@pytest.mark.parametrize("owner", [0, 1])
@pytest.mark.parametrize(("p", "longest"), [(0.2, 12), (0.0, 6)])
def test_a_start_is_brought_within_the_limits_if_it_can_be(owner, p, longest):
    _, _, found = Pair(2, longest, p=p).search([owner] * longest, Search(4))
    assert found.explained.item() and found.best.isfinite().all()
    assert found.fertilities[0, :, 3].tolist() == [1, 1] and found.inserted == longest - 6
    posteriors, log, found = Pair(2, longest + 1, p=p).search([owner] * (longest + 1), Search(4))
    assert not found.explained.item() and log == 7 and (posteriors == 7).all()
