"""Sentence alignment: align, learn from the likely beads, and align again."""

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchalign.data.formats.beads import Bead
from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError, choose, on_command_line, warn, whole_number
from torchalign.tasks.sentences.coarse_path import coarse_paths
from torchalign.tasks.sentences.documents import Document, laid_out
from torchalign.tasks.sentences.embeddings import embedder
from torchalign.tasks.sentences.lexical import known_entries
from torchalign.tasks.sentences.log_odds import LogOdds
from torchalign.tasks.sentences.methods import GaleChurch, Method, PairedLength
from torchalign.tasks.sentences.search import Path, search, unpaired

METHODS = "words", "gale-church", "length"
LONGEST = 12
DOUBTFUL = 2 / 3
"""The share of a document's shorter side below which too little of it is likely to be right."""
ROUNDS, SETTLED = 4, 0.03
"""Learning ends after so many rounds, or when a round changes less than this share of the beads."""


def align_sentences(
    source: Iterable[Any],
    target: Iterable[Any],
    *,
    method: str = "words",
    longest: int = 5,
    dictionary: Mapping[str, Any] | Iterable[tuple] | PathLike | None = None,
    word_model: Any = None,
    embeddings: Any = None,
    fixed: Iterable[Any] | None = None,
    device: torch.device | str = "cpu",
) -> list[Any]:
    """Find which sentences of a document and of its translation belong together.

    Blank lines and ``<p>`` mark paragraphs. For raw text, pass what `split_sentences` gives.

    Args:
        source: a list of sentences. Given lists of such lists, it aligns several pairs of
            documents, which share what is learned.
        target: the translation, in the same form.
        method: ``"words"`` weighs lengths, spelling and the translations that it learns;
            ``"gale-church"`` is Gale and Church's length model; ``"length"`` pairs as much text as
            it can.
        longest: the most lines, up to 12, that go with one line. From 2 on, two lines may go with
            two. With ``"words"``, from 3 on, two may also go with three.
        dictionary: (source, target) words or phrases, perhaps with a weight up to 1; a dict; or a
            file's path.
        word_model: a trained `WordAligner` or `IBMModel1`, in the same direction.
        embeddings: a multilingual sentence-transformers model, its name or its folder; or a
            function from a list of sentences to their vectors.
        fixed: beads, or pairs of lists of line numbers, to keep and to align around. For several
            documents, a list of them for each.
        device: where the search runs.

    Returns:
        A list of `Bead`, in order, with every line in exactly one. For several pairs of documents,
        such a list for each.

    >>> import torchalign as ta
    >>> german = ["Er kam 1956 nach Nepal.", "Es regnete.", "Niemand wartete auf ihn."]
    >>> french = ["Il arriva au Népal en 1956.", "Il pleuvait, et personne ne l'attendait."]
    >>> [str(bead) for bead in ta.align_sentences(german, french)]
    ['[0]:[0]', '[1, 2]:[1]']
    """
    choose("method", method, METHODS)
    longest = whole_number("longest", longest, 1, LONGEST)
    if method != "words" and any(x is not None for x in (dictionary, word_model, embeddings)):
        raise InputError(f"the method {method} uses no dictionary, word model or embeddings")
    device, entries = torch.device(device), known_entries(dictionary, word_model)
    embed = None if embeddings is None else embedder(embeddings, device)
    documents, several = _documents(source, target, fixed)
    _warn_of_paragraphs(documents)
    texts, pieces, starts = laid_out(documents)
    if all(len(x.lengths) for x in texts):
        if method == "words":
            scorer = partial(LogOdds, texts, longest, device, entries)
            paths = _bootstrapped(scorer(), pieces)
            if embed is not None:
                sides = [[y for x in documents for y in x.sentences(k)] for k in (0, 1)]
                paths = _unless_worse(_bootstrapped(scorer(embed(sides)), pieces), paths)
        else:
            kind = GaleChurch if method == "gale-church" else PairedLength
            paths = _bootstrapped(kind(texts, longest, device), pieces)
    else:
        paths = [Path(x, np.ones(len(x) - 1)) for x in map(unpaired, pieces[:, :2], pieces[:, 2:])]
    rest = iter(paths)
    results = [
        x.beads((y.boxes - np.tile(at, 2), y.confidences) for y in islice(rest, len(x.stops) - 1))
        for x, at in zip(documents, starts, strict=False)
    ]
    for number, (document, beads) in enumerate(zip(documents, results, strict=True), 1):
        _warn_if_doubtful(document, beads, f"pair {number}" if several else "the documents")
    return results if several else results[0]


def _documents(source: Any, target: Any, fixed: Any) -> tuple[list[Document], bool]:
    if isinstance(source, str) or isinstance(target, str):
        raise TypeError("a document is a list of sentences, not one string: see split_sentences")
    sources, targets = [*source], [*target]
    if all(isinstance(x, str) for x in sources + targets):
        return [Document(sources, targets, () if fixed is None else fixed)], False
    for side in sources + targets:
        if not isinstance(side, list | tuple) or not all(isinstance(x, str) for x in side):
            raise TypeError(f"expected sentences, or lists of sentences, but got {side!r:.60}")
    given = [()] * len(sources) if fixed is None else [*fixed]
    if not len(sources) == len(targets) == len(given):
        raise InputError(
            f"there are {len(sources):,} source documents, but {len(targets):,} targets"
            + f" and {len(given):,} lists of fixed beads" * (fixed is not None)
        )
    documents: list[Document] = []
    try:
        documents.extend(map(Document, sources, targets, given))
    except InputError as error:
        raise InputError(f"pair {len(documents) + 1}: " * (len(given) > 1) + str(error)) from None
    return documents, True


def _warn_of_paragraphs(documents: list[Document]) -> None:
    if numbers := [k for k, x in enumerate(documents, 1) if x.unsplit]:
        which = "the " + " and the ".join(documents[numbers[0] - 1].unsplit)
        which += f" of pair {numbers[0]}" * (len(documents) > 1)
        which += f", and of {len(numbers) - 1:,} more," * (len(numbers) > 1)
        advice = "--raw splits them" if on_command_line.get() else "ta.split_sentences splits them"
        warn(f"lines of {which} seem to hold several sentences, but count as one; {advice}", 3)


def _warn_if_doubtful(document: Document, beads: list[Bead], name: str) -> None:
    shorter = min(map(len, document.kept))
    paired = sum(x.confidence * min(map(len, x.sides)) for x in beads)
    if shorter >= 4 and paired < DOUBTFUL * shorter:
        message = f"only about {paired:,.0f} of the {shorter:,} lines on the shorter side of {name}"
        warn(f"{message} are likely to be paired rightly, so the alignment is doubtful", 3)


def _unless_worse(embedded: list[Path], plain: list[Path]) -> list[Path]:
    """An encoder that does not know the languages only adds noise."""
    if sum(map(_paired, embedded)) < 0.95 * sum(map(_paired, plain)) - 20:
        warn("the embeddings are not used, since they disagree with the other evidence", 3)
        return plain
    return embedded


def _bootstrapped(method: Method, pieces: NDArray) -> list[Path]:
    tried = {}
    for ratio in _ratios(*(x.lengths for x in method.texts)):
        method.assume(ratio)
        tried[ratio] = search(method, coarse_paths(method, method.texts, pieces))
    ratio, paths = max(tried.items(), key=lambda x: sum(map(_paired, x[1])))
    method.assume(ratio)
    for done in range(ROUNDS):
        beads = np.vstack([x.candidates for x in paths]), np.hstack([x.posteriors for x in paths])
        method.learn(*beads)
        guides = [x.nodes for x in paths]
        if isinstance(method, LogOdds):
            method.lexicon.learn(*beads)
            if not done:  # words that were learned make a better coarse path
                guides = coarse_paths(method, method.texts, pieces)
        before, paths = _nodes(paths), search(method, guides)
        if len(_nodes(paths) - before) < SETTLED * len(before):
            break
    return paths


def _ratios(source: NDArray, target: NDArray) -> list[float]:
    """The whole texts mislead if much of one is missing, and so do the means of a few lines."""
    whole, by_line = target.sum() / source.sum(), target.mean() / source.mean()
    if 0.8 < whole / by_line < 1.25:
        return [whole]
    return [whole, by_line, *[1.0] * (min(len(source), len(target)) < 50)]


def _paired(path: Path) -> float:
    """The lines that are in right beads with two sides, in expectation."""
    return path.confidences @ (path.steps.sum(1) * path.steps.all(1))


def _nodes(paths: list[Path]) -> set[tuple[int, int]]:
    """Those of gaps count too, since a long gap takes a further round to find its place."""
    return {(i, j) for x in paths for i, j in x.nodes.tolist()}
