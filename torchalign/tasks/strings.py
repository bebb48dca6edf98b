"""Error rates of predicted strings, where an input may have several right outputs."""

from typing import Any, NamedTuple

import numpy as np

from torchalign.data.formats import ipa
from torchalign.data.formats.pairs import TAB, read_pairs
from torchalign.data.formats.tables import Width, read_rows
from torchalign.data.io.layout import PathLike
from torchalign.data.io.limits import EXACT_CELLS, check_cells
from torchalign.data.io.text import WORD, display_name
from torchalign.errors import InputError
from torchalign.lattice.exact import batches


class StringScores(NamedTuple):
    words: float
    """The share of inputs whose output is none of the right ones."""
    symbols: float
    """The edits to the nearest right output, over the length of those outputs."""
    inputs: int


def evaluate_strings(gold: PathLike, predicted: PathLike, units: str | None) -> StringScores:
    """Each input's first prediction counts. Symbols default to words if any output has a space."""
    answers = [pair for pair in read_pairs(gold, prefer=TAB) if any(pair)]
    printed = 2 * sum(bool(ipa.enclosed(x)) for _, x in answers) > len(answers) and units != "char"
    if printed:  # IPA between slashes is split as `train g2p` splits it
        split_up = zip(answers, ipa.split(answers), strict=True)
        answers, units = [(word, x) for (word, _), own in split_up for x in own], "word"
    guesses: dict[str, str] = {}
    for _, line in read_rows(predicted, Width(2, None)):
        word, guess, *_ = *line.split("\t"), ""
        guesses.setdefault(word.strip(" "), guess.strip(" "))
    if printed:
        guesses = {k: x[0] for k, x in zip(guesses, ipa.split([*guesses.items()]), strict=True)}
    if missing := [*dict.fromkeys(word for word, _ in answers if word not in guesses)]:
        raise InputError(
            f"{display_name(predicted)} has no output for {len(missing):,} of the inputs in "
            f"{display_name(gold)}; the first is {missing[0]!r}"
        )
    if not any(answer for _, answer in answers):
        raise InputError(f"{display_name(gold)} has no outputs, so the error rates are undefined")
    units = units or ("word" if any(" " in answer for _, answer in answers) else "char")
    split: Any = WORD.findall if units == "word" else str
    sides = [split(x) for _, x in answers], [split(guesses[word]) for word, _ in answers]
    n, m = (max(map(len, side)) for side in sides)
    check_cells("the pair of the longest outputs", n, m, EXACT_CELLS, "Split it")
    distances, lengths = (
        batches.distances(batches.Given(*sides), (1, 1, 1, None))[0],
        map(len, sides[0]),
    )
    nearest: dict[str, tuple[float, int]] = {}
    for (word, _), *found in zip(answers, distances.tolist(), lengths, strict=True):
        if word not in nearest or found[0] < nearest[word][0]:
            nearest[word] = found[0], found[1]
    edits, sizes = np.array([*nearest.values()]).T
    return StringScores(
        float((edits > 0).mean()), float(edits.sum() / max(sizes.sum(), 1)), len(edits)
    )
