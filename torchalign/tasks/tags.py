"""The accuracy of tags, and of word boundaries."""

from collections.abc import Iterator
from itertools import accumulate, pairwise, zip_longest
from typing import Any

from torchalign.data.formats.tables import read_texts
from torchalign.data.formats.tagged import entities, read_tagged
from torchalign.data.io.layout import PathLike
from torchalign.data.io.text import display_name
from torchalign.errors import InputError


def evaluate_tags(gold: PathLike, predicted: PathLike, tagset: str) -> dict[str, float]:
    """The shares of right tags and sentences, entity scores for BIO, and the number of words."""
    guesses, right, sentences = _tokens(predicted, tagset), 0, []
    spans: list[tuple[Any, Any]] = []
    for sentence in read_tagged(gold, tagset):
        hits, own = 0, []
        for word, tag, line in zip(*sentence[:3], strict=True):
            theirs, guess, at = next(guesses, (None, None, 0))
            if theirs != word:
                found = "has ended" if theirs is None else f"has {theirs!r} on line {at}"
                raise InputError(
                    f"{display_name(gold)}, line {line} has {word!r}, "
                    f"but {display_name(predicted)} {found}"
                )
            hits += tag == guess
            own.append(guess or "")
        spans.append((entities(sentence.tags), entities(own)))
        right += hits
        sentences += [(hits == len(sentence.words), len(sentence.words))] * bool(sentence.words)
    for _, _, at in guesses:
        raise InputError(f"{display_name(predicted)} goes on past the gold's words, at line {at}")
    if not (words := sum(n for _, n in sentences)):
        raise InputError(f"{display_name(gold)} has no words, so the accuracy is undefined")
    whole = sum(x for x, _ in sentences) / len(sentences)
    scores = {"accuracy": right / words, "sentence accuracy": whole}
    if all(None not in pair for pair in spans) and (wanted := sum(len(x) for x, _ in spans)):
        guessed, both = sum(len(y) for _, y in spans), sum(len(x & y) for x, y in spans)
        scores["entity F1"] = 2 * both / (wanted + guessed)
        scores |= {"entity precision": both / max(guessed, 1), "entity recall": both / wanted}
    return scores | {"words": words}


def evaluate_segments(gold: PathLike, predicted: PathLike) -> dict[str, float]:
    """Of the words in two files that differ only in their spaces."""
    right = wanted = found = 0
    for number, lines in enumerate(
        zip_longest(read_texts(gold), read_texts(predicted), fillvalue=""), 1
    ):
        x, y = (line.split() for line in lines)
        if "".join(x) != "".join(y):
            raise InputError(
                f"line {number} of {display_name(gold)} and of {display_name(predicted)} "
                "differ in more than spaces"
            )
        a, b = ({*pairwise(accumulate(map(len, words), initial=0))} for words in (x, y))
        right, wanted, found = right + len(a & b), wanted + len(a), found + len(b)
    if not wanted:
        raise InputError(f"{display_name(gold)} has no words, so the scores are undefined")
    scores = {
        "F1": 2 * right / (wanted + found),
        "precision": right / found,
        "recall": right / wanted,
    }
    return scores | {"words": wanted}


def _tokens(path: PathLike, tagset: str) -> Iterator[tuple[str, str, int]]:
    return (x for sentence in read_tagged(path, tagset) for x in zip(*sentence[:3], strict=True))
