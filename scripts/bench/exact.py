"""Exact distances, error rates and protein scores, one thread, from Python strings."""

import random
import string
import sys

import measuring

measuring.one_thread()

import torchalign as ta

RNG = random.Random(0)
AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"
LONG = 100_000


def pairs(count: int, length: int, symbols: object, changed: float = 1.0, glue: str = "") -> tuple:
    """Random sources, and targets in which a share of the symbols is edited."""
    sources = [RNG.choices(symbols, k=length) for _ in range(count)]
    targets = [
        [
            y
            for x in source
            for y in ([x] if RNG.random() > changed else RNG.choices(symbols, k=RNG.randrange(3)))
        ]
        if changed < 1
        else RNG.choices(symbols, k=length)
        for source in sources
    ]
    return [*map(glue.join, sources)], [*map(glue.join, targets)]


def compare(job: str, count: int, ours: object, peers: dict) -> None:
    """Against the fastest peer, all of which must agree with us."""
    expected = ours().flatten().tolist()
    for name, peer in peers.items():
        if [*peer()] != expected:
            sys.exit(f"{name} disagrees on {job}")
    times = measuring.race({"ours": ours, **peers}, rounds=7)
    own, name = times.pop("ours"), min(times, key=times.get)
    each = (
        f"{1e6 * x / count:,.3g}" if x < count / 1e3 else f"{1e6 * x / count:,.0f}"
        for x in (own, times[name])
    )
    measuring.row(job, name, *each, f"{times[name] / own:.1f}×")


def distances(count: int, length: int, changed: float, weights: tuple = (1, 1, 1)) -> None:
    from rapidfuzz.distance import Levenshtein
    from rapidfuzz.process import cpdist

    a, b = pairs(count, length, string.ascii_lowercase, changed)
    costs = dict(zip(("insert", "delete", "substitute"), weights, strict=True))
    options = {"scorer": Levenshtein.distance, "scorer_kwargs": {"weights": weights}}
    kind = ("random" if changed == 1 else "similar") + f", weights {weights}" * (weights[0] > 1)
    peers = {"RapidFuzz `cpdist`": lambda: cpdist(a, b, **options)}
    job = f"{count:,} pairs of {length:,}, {kind}"
    compare(job, count, lambda: ta.edit_distance(a, b, **costs), peers)


def matrix() -> None:
    from rapidfuzz.distance import Levenshtein
    from rapidfuzz.process import cdist

    a, b = pairs(1000, 10, string.ascii_lowercase)
    peers = {"RapidFuzz `cdist`": lambda: cdist(a, b, scorer=Levenshtein.distance).ravel()}
    compare("1,000 × 1,000 of 10", 10**6, lambda: ta.edit_distance(a, b, all_pairs=True), peers)


def by_symbol(real: bool) -> None:
    import numpy as np
    from weighted_levenshtein import lev

    a, b = pairs(1000, 100, string.ascii_lowercase)
    rng = np.random.default_rng(0)
    # The peer always takes a match, which is right only for costs as close together as these.
    shapes = 128, 128, (128, 128)
    costs = [rng.uniform(1, 2, x) if real else rng.integers(4, 9, x) / 4 for x in shapes]
    np.fill_diagonal(costs[2], 0)
    compare(
        f"1,000 pairs of 100, {'real costs' if real else 'costs in quarters'} by symbol",
        len(a),
        lambda: ta.edit_distance(a, b, insert=costs[0], delete=costs[1], substitute=costs[2]),
        {"weighted-levenshtein": lambda: [lev(x, y, *costs) for x, y in zip(a, b, strict=True)]},
    )


def error_rates() -> None:
    import jiwer

    a, b = pairs(20_000, 20, [f"word{k}" for k in range(5000)], 0.15, " ")

    def peer() -> list[int]:
        found = jiwer.process_words(a, b)
        return [found.substitutions + found.deletions + found.insertions]

    job = "WER with counts, 20,000 pairs of 20 words"
    compare(job, len(a), lambda: ta.error_rate(a, b).counts[:, 1:].sum(), {"jiwer": peer})


def proteins(mode: str, prefix: str) -> None:
    import parasail

    a, b = pairs(1000, 300, AMINO_ACIDS, 0.5)

    def peer(name: str) -> object:
        function = getattr(parasail, name)
        return lambda: [
            function(*x, 11, 1, parasail.blosum62).score for x in zip(a, b, strict=True)
        ]

    names = (f"{prefix}_{x}_{y}" for x in ("scan", "striped", "diag") for y in ("16", "sat"))
    peers = {f"parasail `{name}`": peer(name) for name in names}
    job = f"1,000 protein pairs of 300, {mode}"
    compare(job, len(a), lambda: ta.pairwise_scores(a, b, mode=mode), peers)


def long_pair(length: int) -> None:
    (a,), (b,) = pairs(1, length, "ACGT", 0.2)
    ta.align(a[:600], b[:600], insert=100)  # loads the kernels
    ta.align(a, b)


def main() -> None:
    measuring.table("job", "peer", "ours, µs a pair", "peer", "faster by")
    for count, length in (100_000, 10), (10_000, 100), (1000, 1000):
        for changed in 1, 0.1:
            distances(count, length, changed)
    distances(10_000, 100, 1, (2, 3, 4))
    matrix()
    by_symbol(False)
    by_symbol(True)
    error_rates()
    for mode, prefix in ("global", "nw"), ("local", "sw"), ("overlap", "sg"):
        proteins(mode, prefix)


def memory() -> None:
    lengths = 10, LONG, 10, LONG  # the first two compile the kernels, if nothing has yet
    *_, start, whole = (measuring.process(__file__, "long", str(x)) for x in lengths)
    seconds, megabytes = whole.seconds - start.seconds, whole.megabytes - start.megabytes
    print(f"A path through {LONG:,}² cells: {seconds:.1f} s and {megabytes:.0f} MB beyond start-up")


if __name__ == "__main__":
    if sys.argv[1:2] == ["long"]:
        long_pair(int(sys.argv[2]))
    else:
        memory()  # first, since a child's peak memory starts from its parent's
        main()
