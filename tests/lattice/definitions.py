"""CTC, transducers, monotonic alignment, DTW and a recurrence of our own, by listing their paths.

Each kind makes a padded batch with NaN beyond the lengths, and lists each pair's paths from its
definition in the literature, which knows nothing of nodes and states.
"""

import math
from collections import Counter
from functools import partial
from itertools import combinations, groupby, pairwise, product

import torch

import torchalign as ta
from tests.lattice.enumeration import DELETE, INSERT, PAIR, listed, walks


def padded(x, *lengths, value=math.nan):
    for axis, sizes in enumerate(lengths):
        for b, size in enumerate(sizes):
            x[b].narrow(axis, size, x.shape[axis + 1] - size).fill_(value)
    return x


def in_band(i, j, n, m, band):
    return band is None or abs(i * m - j * n) <= (band + 0.5) * max(n, m)


class Kind:
    """``paths(b)`` gives each path's key, its score, and the entries of the marginals it uses."""

    def __init__(self, lengths, size, forbid=0.0, dtype=torch.float64):
        self.n, self.m = ([x[k] for x in lengths] for k in (0, 1))
        self.size, self.forbid, self.dtype, self.batch = size, forbid, dtype, len(lengths)
        self.inputs = self.make()

    def random(self, *shape):
        x = torch.randn(self.batch, *shape, dtype=self.dtype)
        return x.masked_fill(torch.rand(x.shape) < self.forbid, -math.inf)

    def lattice(self, *inputs, temperature=1.0):
        options = {"source_lengths": self.n, "target_lengths": self.m, "temperature": temperature}
        return self.build(*(inputs or self.inputs), **options)

    def key(self, paths, *index):
        return listed(paths, *index)

    def distribution(self, b, temperature):
        found = [x for x in self.paths(b, self.n[b], self.m[b]) if x[1] > -math.inf]
        scores = torch.stack([x[1] for x in found]) if found else torch.zeros(0, dtype=self.dtype)
        return [x[0] for x in found], scores, (scores / temperature).log_softmax(0), found

    def total(self, terms):
        return sum(terms, torch.zeros((), dtype=self.dtype))


class CTC(Kind):
    def make(self):
        self.blank = int(torch.randint(3, ()))
        labels = (self.blank + torch.randint(1, 3, (self.batch, self.size[1]))) % 3
        self.targets = padded(labels, self.m, value=-100)
        return [padded(self.random(self.size[0], 3), self.n)]

    def build(self, x, **options):
        return ta.Lattice.ctc(x, self.targets, blank=self.blank, **options)

    def key(self, paths, *index):
        return tuple(paths.labels[index][: self.n[index[0]]].tolist())

    def paths(self, b, n, m):
        for frames in product(range(3), repeat=n):
            runs = [(x, len([*same])) for x, same in groupby(frames)]
            if [x for x, _ in runs if x != self.blank] == self.targets[b, :m].tolist():
                used, s = [], -1
                for x, count in runs:
                    s += x != self.blank
                    for t in range(len(used), len(used) + count):
                        used.append((DELETE, (t,)) if x == self.blank else (PAIR, (t, s)))
                yield (
                    frames,
                    self.total(self.inputs[0][b, t, x] for t, x in enumerate(frames)),
                    used,
                )


class RNNT(CTC):
    def make(self):
        super().make()
        logits = self.random(self.size[0], self.size[1] + 1, 4)
        logits[..., 3] = 0  # so that each row can be normalised
        return [padded(logits, self.n, [m + 1 for m in self.m])]

    def build(self, x, **options):
        return ta.Lattice.rnnt(x, self.targets, blank=self.blank, **options)

    key = Kind.key

    def paths(self, b, n, m):
        logs = self.inputs[0][b, :n, : m + 1].log_softmax(2)
        for steps in walks((DELETE, INSERT), n, m):
            if steps[-1:] != (INSERT,):
                t, s, terms, used = 0, 0, [], []
                for step in steps:
                    terms.append(logs[t, s, self.blank if step == DELETE else self.targets[b, s]])
                    used.append((step, (t, s)))
                    t, s = t + step[0], s + step[1]
                yield ((0, 0), steps), self.total(terms), used


class Monotonic(Kind):
    def make(self):
        return [padded(self.random(*self.size), self.n, self.m)]

    build = staticmethod(ta.Lattice.monotonic)

    def paths(self, b, n, m):
        if not (n and m):
            yield from [(((0, 0), ()), self.total([]), [])] * (n == m)
            return
        for cuts in combinations(range(1, n), m - 1):
            cells = [(t, s) for s, x in enumerate(pairwise([0, *cuts, n])) for t in range(*x)]
            steps = tuple(PAIR if t in (0, *cuts) else DELETE for t in range(n))
            score = self.total(self.inputs[0][b][x] for x in cells)
            yield ((0, 0), steps), score, [(PAIR, x) for x in cells]


METRICS = {
    "sqeuclidean": lambda x, y: (x - y).square().sum(),
    "euclidean": lambda x, y: (x - y).norm(),
    "manhattan": lambda x, y: (x - y).abs().sum(),
    "cosine": lambda x, y: 1 - x @ y / x.norm() / y.norm(),
}


class DTW(Kind):
    def __init__(self, *arguments, banded=False, options=None, **named):
        self.options = {"metric": "sqeuclidean", "step_weights": (1, 1, 1), **(options or {})}
        super().__init__(*arguments, **named)
        self.options["band"] = [b % 3 for b in range(1, self.batch + 1)] if banded else None

    def make(self):
        sides = zip(self.size, (self.n, self.m), strict=True)
        return [padded(torch.randn(self.batch, k, 2, dtype=self.dtype), x) for k, x in sides]

    def build(self, x, y, **options):
        return ta.Lattice.dtw(x, y, **self.options, **options)

    def paths(self, b, n, m):
        (x, y), band = self.inputs, self.options["band"] and self.options["band"][b]
        weights = dict(zip((PAIR, DELETE, INSERT), self.options["step_weights"], strict=True))
        anywhere, metric = "mode" in self.options, METRICS[self.options["metric"]]
        yield from [(((0, 0), ()), self.total([]), [])] * (n == m == 0 and not anywhere)
        distances = {(i, j): metric(x[b, i], y[b, j]) for i in range(n) for j in range(m)}
        for first, stop in combinations(range(m + 1), 2) if anywhere else [(0, m)] * (m > 0):
            for rest in walks(weights, n - 1, stop - first - 1) if n else ():
                steps, cells = (PAIR, *rest), [(0, first)]
                for a, c in rest:
                    cells.append((cells[-1][0] + a, cells[-1][1] + c))
                if all(in_band(i + 1, j + 1, n, m, band) for i, j in cells):
                    terms = (-weights[k] * distances[z] for k, z in zip(steps, cells, strict=True))
                    yield ((0, first), steps), self.total(terms), [(PAIR, z) for z in cells]


class Own(Kind):
    """A start that is never entered, a dead end, twin moves, a free move and a wide span."""

    MOVES = (
        ta.Move(PAIR, "cell", "start", "inside"),
        ta.Move(PAIR, "cell", "inside", "inside"),
        ta.Move(PAIR, ("cell", "bonus"), "inside", "inside"),
        ta.Move(DELETE, ("cell", "row"), "inside", "inside"),
        ta.Move((2, 0), "long", "start", "inside"),
        ta.Move(INSERT, (), "inside", "done"),
    )
    RECURRENCE = ta.Recurrence(MOVES, start="start", ends=["inside", "done"], spans={"cell": PAIR})

    def make(self):
        height, width = self.size
        long = padded(self.random(max(height - 1, 0)), [max(n - 1, 0) for n in self.n])
        cell = padded(self.random(height, width), self.n, self.m)
        return [cell, padded(self.random(height), self.n), long]

    def build(self, cell, row, long, **options):
        scores = {"cell": cell, "row": row, "long": long, "bonus": -0.3}
        return ta.Lattice.from_recurrence(self.RECURRENCE, scores, **options)

    def key(self, paths, *index):
        return tuple(x for x in paths.labels[index].tolist() if x >= 0)

    def paths(self, b, n, m, i=0, j=0, state="start"):
        if (i, j) == (n, m) and state != "start":
            yield (), self.total([]), []
        for k, move in enumerate(self.MOVES):
            down, across = i + move.step[0], j + move.step[1]
            names = (move.scores,) if isinstance(move.scores, str) else move.scores
            if move.origin != state or down > n or across > m or ("cell" in names and not across):
                continue
            places = {"cell": (down - 1, across - 1), "row": (i,), "long": (i,)}
            tensors = dict(zip(places, self.inputs, strict=True))
            score = self.total(tensors[x][b][places[x]] if x in places else -0.3 for x in names)
            used = [(x, places.get(x, (i, j))) for x in names]
            for key, rest, later in self.paths(b, n, m, down, across, move.to):
                yield (k, *key), score + rest, used + later


def expected_counts(found, weights):
    counts = Counter()
    for (_, _, used), weight in zip(found, weights, strict=True):
        for entry in used:
            counts[entry] += float(weight)
    return counts


KINDS = {
    "ctc": CTC,
    "rnnt": RNNT,
    "monotonic": Monotonic,
    "own": Own,
    "dtw": DTW,
    "dtw-bands": partial(DTW, banded=True, options={"metric": "euclidean"}),
    "dtw-weights": partial(DTW, options={"metric": "manhattan", "step_weights": (2, 1, 0.5)}),
    "dtw-subsequence": partial(DTW, options={"metric": "cosine", "mode": "subsequence"}),
}
