"""The E steps of word alignment, on every back end, against the list of all alignments."""

import math
import random
from functools import partial
from itertools import product

import pytest
import torch
from torch.testing import assert_close

from torchalign.kernels import kernel
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.word_align import (
    JUMPS,
    REACH,
    SPELLING,
    VIEWS,
    WHOLE,
    Classes,
    Evidence,
    Jumps,
    Side,
    Spellings,
    Translations,
)

pytestmark = [pytest.mark.usefixtures("backend"), pytest.mark.any_device]

# More than eight pairs, some long enough for jumps beyond the reach either way.
SHAPES = [(3, 3), (1, 4), (4, 2), (0, 2), (2, 0), (0, 0), (1, 1), (2, 3), (10, 2), (2, 9)]
WORDS, CLASSES = 6, 3


@pytest.fixture
def close(backend):
    """A GPU's kernels compute in float32."""
    rtol, atol = (1e-5, 1e-8) if backend == "cuda" else (1e-9, 1e-12)
    return partial(assert_close, rtol=rtol, atol=atol, check_dtype=backend != "cuda")


def kernels(name):
    return kernel(name, torch.get_default_device())


def rand(*shape):
    return 0.05 + torch.rand(shape, dtype=torch.float64)


def example(shapes=SHAPES, missing=False):
    """Pairs of ids, their cells, and the entry of each two words."""
    rng = random.Random(0)
    pairs = [[[rng.randrange(1, WORDS) for _ in range(size)] for size in x] for x in shapes]
    sides = [
        torch.tensor([x + [0] * (max(map(len, side)) - len(x)) for x in side]).int()
        for side in zip(*pairs, strict=True)
    ]
    words = list(product(range(1, WORDS), repeat=2))[missing :: 1 + missing]
    keys = torch.tensor([f << 32 | e for f, e in words])
    batch = Batch(torch.arange(len(pairs)), *sides, *torch.tensor(shapes).T.contiguous())
    entries = {(e, f): k for k, (f, e) in enumerate(words)}
    return pairs, kernels("tables").locate(keys, batch), entries


def random_jumps():
    classes = torch.randint(1, CLASSES, (WORDS,)).int()
    return Jumps(rand(CLASSES, CLASSES, JUMPS), classes, rand(REACH + 1), 0.25)


def hmm_prior(jumps, outputs, n):
    """The probability of an alignment, in which 0 is NULL, and the jumps that it makes."""
    weights, classes, ending = (x.tolist() for x in jumps[:3])

    def prior(alignment):
        total, place, before, made = 1.0, 0, 0, []
        for word, choice in zip(outputs, alignment, strict=True):
            kinds = [max(-REACH, min(REACH, b - place)) + REACH for b in range(1, n + 1)]
            shares = [weights[before][classes[word]][k] / kinds.count(k) for k in kinds]
            if choice:
                total *= (1 - jumps.null) * shares[choice - 1] / sum(shares)
                made.append((before, classes[word], kinds[choice - 1]))
                place = choice
            elif n:
                total *= jumps.null
            before = classes[word]
        return total * ending[min(n - place, REACH)], made

    return prior


def enumerated(weights, prior, counts=None):
    """Posteriors [outputs, 1 + inputs] and the log-likelihood, from weights of that shape."""
    rows, (m, size) = weights.tolist(), weights.shape
    posteriors, tallies, total = [[0.0] * size for _ in rows], {}, 0.0
    for alignment in product(range(size), repeat=m):
        prob, made = prior(alignment)
        prob *= math.prod(row[i] for row, i in zip(rows, alignment, strict=True))
        total += prob
        for j, i in enumerate(alignment):
            posteriors[j][i] += prob
        for jump in made:
            tallies[jump] = tallies.get(jump, 0) + prob
    for jump, prob in tallies.items() if counts is not None else ():
        counts[jump] += prob / total
    return weights.new_tensor(posteriors).view(m, size) / total, math.log(total)


def grid(values, cells, b, reverse):
    """Pair b's cells as [outputs, inputs]."""
    n, m = cells.batch.source_lengths[b], cells.batch.target_lengths[b]
    part = values[cells.offsets[b] : cells.offsets[b + 1]].view(m, n)
    return part.T if reverse else part


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("model", ["mixture", "hmm"])
def test_directed_models(close, model, reverse):
    pairs, cells, entries = example(missing=True)
    table = Translations(rand(len(entries)), rand(WORDS), reverse)
    jumps, priors, starts = random_jumps(), rand(500), 40 * torch.arange(len(pairs))
    chooser = (jumps,) if model == "hmm" else (priors, starts)
    counts, expected_counts = (
        torch.zeros_like(jumps.weights if model == "hmm" else priors) for _ in "ab"
    )
    posteriors, nulls, logs = getattr(kernels("directed"), model)(table, cells, *chooser, counts)
    chosen = kernels("tables").best(posteriors, cells, reverse)
    for b, pair in enumerate(pairs):
        inputs, outputs = pair[::-1] if reverse else pair
        weights = torch.full((len(outputs), len(inputs) + 1), 1e-9, dtype=torch.float64)
        for j, y in enumerate(outputs):
            weights[j, 0] = table.null[y]
            for i, x in enumerate(inputs, 1):
                if (entry := entries.get((y, x) if reverse else (x, y))) is not None:
                    weights[j, i] = table.probs[entry]

        def independent(alignment, start=40 * b, size=weights.shape[1], priors=priors.tolist()):  # noqa: B008
            places = [start + j * size + i for j, i in enumerate(alignment)]
            return math.prod(priors[k] for k in places), places

        prior = hmm_prior(jumps, outputs, len(inputs)) if model == "hmm" else independent
        expected, log = enumerated(weights, prior, expected_counts)
        close(grid(posteriors, cells, b, reverse), expected[:, 1:])
        close(nulls[b, : len(outputs)], expected[:, 0])
        assert not nulls[b, len(outputs) :].any()
        close(logs[b], logs.new_tensor(log))
        best = expected == expected.amax(1, keepdim=True)
        assert torch.equal(grid(chosen, cells, b, reverse), best[:, 1:])
    close(counts, expected_counts)


@pytest.mark.parametrize("hmm", [False, True])
@pytest.mark.parametrize("training", [False, True])
def test_agreement(close, backend, hmm, training):
    pairs, cells, entries = example()
    sides = [Side(rand(WORDS, 2 * VIEWS + 2), random_jumps()) for _ in "st"]
    evidence = Evidence(rand(len(entries), VIEWS + 1), *sides, hmm)
    before = torch.randint(WHOLE, cells.entries.shape).short() * training
    own, (counts, expected_counts) = before.clone(), rand(2, 2, CLASSES, CLASSES, JUMPS) * 0
    if training:
        logs = kernels("agreement").expect(evidence, cells, own, counts)
    else:
        *decoded, logs = kernels("agreement").decode(evidence, cells)
    for b, pair in enumerate(pairs):
        found = []
        for reverse in 0, 1:
            (inputs, outputs), (giving, taking) = (x[::-1] if reverse else x for x in (pair, sides))
            mine, n = grid(before.double() / WHOLE, cells, b, reverse), len(inputs)
            weights = rand(len(outputs), n + 1)
            for j, y in enumerate(outputs):
                weights[j, 0] = taking.words[y, -2] + taking.words[y, -1] * mine[j].sum()
                for i, x in enumerate(inputs):
                    record = evidence.records[entries[(y, x) if reverse else (x, y)]]
                    rest = (record[:VIEWS] - mine[j, i]).clamp(min=0)
                    views = (rest**2 / (rest + 0.5) + record[VIEWS]) * taking.words[y, :VIEWS] + 1
                    weights[j, i + 1] = views @ giving.words[x, VIEWS : 2 * VIEWS]

            def uniform(alignment, n=n):
                return math.prod(0.75 / n if i else 0.25 if n else 1 for i in alignment), []

            prior = hmm_prior(taking.jumps, outputs, n) if hmm else uniform
            posteriors, log = enumerated(weights, prior, expected_counts[reverse])
            close(logs[b, reverse], logs.new_tensor(log))
            found.append(posteriors[:, 1:])
            if not training:
                weights[:, 1:] /= (1 + found[-1].sum(0) - found[-1]) ** 2
                again = enumerated(weights, prior)[0][:, 1:]
                close(grid(decoded[reverse], cells, b, reverse), again)
        if training:
            both = (found[0] * found[1].T) ** (1 if hmm else 0.5)
            rounding = (grid(own, cells, b, False) - both * WHOLE).abs()
            assert (rounding <= (0.52 if backend == "cuda" else 0.5)).all()
    close(counts, expected_counts * training)


def test_back_off_and_add():
    rng = random.Random(0)

    def table(words, size):
        keys = sorted(
            f << 32 | e for f, e in rng.sample(list(product(range(words), repeat=2)), size)
        )
        classes = torch.randint(4, (2, words)).int()
        merged = [(int(classes[0, key % 2**32]), int(classes[1, key >> 32])) for key in keys]
        return Classes(torch.tensor(keys), *classes), merged

    (ours, held), (theirs, wanted), counts = table(6, 9), table(8, 40), rand(9)
    out = torch.ones(40, 2)
    kernels("tables").back_off(ours, theirs)(counts, out[:, 1])
    sums = [
        sum(x for x, key in zip(counts.tolist(), held, strict=True) if key == y) for y in wanted
    ]
    assert_close(out, torch.tensor([[1.0, x] for x in sums]))
    counts = torch.zeros(3, dtype=torch.float64)
    kernels("tables").add(
        counts, torch.tensor([2, -1, 2, 0]).int(), torch.tensor([1, 5, 2, 4]).short()
    )
    assert counts.tolist() == [4, 0, 3]


def test_common_letters():
    def spellings(*words):
        letters = [[*map(ord, word.ljust(SPELLING, "\0"))] for word in words]
        return Spellings(torch.tensor(letters).int(), torch.tensor([*map(len, words)]))

    keys = torch.tensor([f << 32 | e for f in range(2) for e in range(3)])
    source, target = spellings("abc", "", "ab" * 12), spellings("bacba", "ba" * 12)
    assert kernels("tables").common_letters(keys, source, target).tolist() == [2, 0, 4, 2, 0, 23]
