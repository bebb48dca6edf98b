"""A noisy channel as rewrite rules, and the search for what went into it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from torchalign.errors import InputError, whole_number
from torchalign.kernels import load
from torchalign.kernels.specs.automata import Automaton, Beam
from torchalign.progress import progress

SCOUT = Beam(8, 9.0, 1)
"""A first, narrow search. What it finds bounds the second, which then ends most paths early."""
BEAM = Beam(64, 22.0, 2)
SLACK = 2.5
"""How far below the scout's last result the second search still looks, in nats."""
BLOCK_INPUTS = 2048
BLOCK_SYMBOLS = 1 << 18


class Rules(NamedTuple):
    """P(observed | intended) is the sum, over ways to cut both into rules, of their product."""

    intended: NDArray
    """int32 [rules, longest], padded with 0."""
    observed: NDArray
    logs: NDArray

    def check(self, symbols: int, longest: int) -> None:
        """Raise a ValueError unless a search can use them."""
        for ids in self.intended, self.observed:
            fits = ids.dtype == np.int32 and ids.shape == (*self.logs.shape, longest)
            if not fits or ids.ndim != 2 or not ((ids >= 0) & (ids < symbols)).all():
                raise ValueError("its rules are outside its vocabulary")
        if not (self.logs <= 0).all():
            raise ValueError("its rules do not hold probabilities")


def check_request(inputs: object, nbest: int) -> None:
    if isinstance(inputs, str):
        raise InputError("decode takes a list of words, not one string")
    whole_number("nbest", nbest, 1)


class Channel:
    """Rules over ``base`` observed symbols, sorted for the search."""

    def __init__(self, rules: Rules, base: int) -> None:
        self._digits = base ** np.arange(max(rules.observed.shape[1], 1))[::-1]
        keys = rules.observed @ self._digits[: rules.observed.shape[1]]
        order = np.lexsort((-rules.logs, keys))
        order = order[rules.logs[order] > -np.inf]
        self._keys = keys[order]
        self._writes = np.pad(
            rules.intended[order], ((1, 0), (0, int(not rules.intended.shape[1])))
        ).astype(np.int32)
        zeros = np.zeros(len(order) + 2, np.int32)
        logs = np.append([0, 0], rules.logs[order])
        self._chunks = Automaton.of(np.arange(-1, len(order) + 1), logs, zeros, zeros)

    def search(
        self,
        ids: NDArray,
        offsets: NDArray,
        prior: Automaton,
        root: int,
        count: int,
        least: NDArray,
    ) -> Iterator[tuple[NDArray, Any]]:
        """Some inputs' numbers and what was found for them, until all are done.

        It is their ``count`` best under prior × channel, of those above ``least``, and three more
        that are less certain to be the next best.
        """
        kernels, lengths = load("beam_search", "cpu"), np.diff(offsets)
        scout, beam = (x._replace(width=max(x.width, 2 * count)) for x in (SCOUT, BEAM))
        runs = sliding_window_view(np.pad(ids, (0, len(self._digits))), len(self._digits))
        silent = 1 + int(np.count_nonzero(self._keys == 0))
        with progress("decoding", len(lengths), "words") as bar:
            for chosen in _blocks(lengths, count):
                ends = np.append(0, lengths[chosen].cumsum())
                places = (offsets[chosen] - ends[:-1]).repeat(lengths[chosen]) + np.arange(ends[-1])
                keys = (runs[places] * self._digits).cumsum(1)
                ranges = [self._keys.searchsorted(keys, x) + 1 for x in ("left", "right")]
                inputs = np.full(len(chosen), root), ends, np.stack(ranges, 2).astype(np.int32)
                query = kernels.Query(
                    self._chunks, 0, self._writes, prior, *inputs, None, least[chosen], silent
                )
                bounds = kernels.search(query, scout, count).scores[:, -1] - SLACK
                query = query._replace(floors=np.maximum(query.floors, bounds))
                yield chosen, kernels.search(query, beam, count + 3)
                bar.update(len(chosen))


def _blocks(lengths: NDArray, count: int) -> Iterator[NDArray]:
    """Longest first, since the room for a block's outputs follows its longest input."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        size = np.clip(BLOCK_SYMBOLS // ((count + 3) * (lengths[order[0]] + 1)), 1, BLOCK_INPUTS)
        yield order[:size]
        order = order[size:]
