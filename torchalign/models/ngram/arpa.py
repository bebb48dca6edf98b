"""The ARPA format for n-gram models. Its logarithms are to the base 10."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from torchalign.data.io.layout import PathLike
from torchalign.data.io.text import display_name, read_lines
from torchalign.errors import InputError
from torchalign.kernels.specs.automata import PARENT_BITS
from torchalign.models.ngram.counts import START, Grams

BEGIN, END, UNKNOWN, SPACE = "<s>", "</s>", "<unk>", "<space>"
NEVER = -99.0
ROUNDING = 1e-4
"""Some tools write a log-probability just above 0."""
_FIELD = re.compile(r"[^ \t]+")


def write(grams: Grams, symbols: Sequence[str]) -> Iterator[str]:
    """The file's lines. The id after the last symbol's is the unknown word.

    If training saw ``<unk>``, the file has one word for both, with the sum of their probabilities.
    """
    names = [SPACE if x == " " else x for x in symbols[1:]]
    for name in symbols[1:]:
        if name in (BEGIN, END, SPACE) or (name != " " and re.search(r"\s", name, re.A)):
            advice = ". Take it out of the text: each sequence is given its start and end"
            advice *= name in (BEGIN, END)
            raise InputError(f"the ARPA format cannot hold the symbol {name!r}{advice}")
    merged = None
    if UNKNOWN in symbols:
        merged = len(symbols) + 1
        grams = grams._replace(logs=_with_unseen(grams, symbols.index(UNKNOWN), merged))
    names, texts = [END, *names, UNKNOWN], [""]
    sections: list[list[str]] = []
    columns = grams.keys[1:].tolist(), *((x[1:] / math.log(10)).tolist() for x in grams[1:3])
    for node, (key, log, backoff) in enumerate(zip(*columns, strict=True), 1):
        parent, symbol = divmod(key, 1 << PARENT_BITS)
        texts.append(f"{texts[parent]} {names[symbol]}".lstrip(" "))
        if texts[node].count(" ") == len(sections):
            sections.append([])
        if node == START:
            sections[0] += [f"{log:.7g}\t{END}", f"{NEVER:g}\t{BEGIN}\t{max(backoff, NEVER):.7g}"]
            texts[node] = BEGIN
        elif node != merged:
            more = f"\t{max(backoff, NEVER):.7g}" * (backoff != 0)
            sections[-1].append(f"{max(log, NEVER):.7g}\t{texts[node]}{more}")
    yield from ["\\data\\", *(f"ngram {k}={len(x)}" for k, x in enumerate(sections, 1))]
    for k, lines in enumerate(sections, 1):
        yield from ["", f"\\{k}-grams:", *lines]
    yield from ["", "\\end\\"]


def _with_unseen(grams: Grams, symbol: int, unseen: int) -> NDArray:
    """The logs, where each n-gram that ends in a symbol gains the share of the node ``unseen``."""
    nodes = np.flatnonzero(grams.keys[1:] & (1 << PARENT_BITS) - 1 == symbol) + 1
    contexts, shares = grams.keys[nodes] >> PARENT_BITS, np.full(len(nodes), grams.logs[unseen])
    while contexts.any():
        shares += np.where(contexts > 0, grams.backoffs[contexts], 0)
        contexts = grams.suffixes[contexts]
    logs = grams.logs.copy()
    logs[nodes] = np.logaddexp(logs[nodes], shares)
    return logs


def read(path: PathLike) -> tuple[Grams, list[str], int]:
    """The n-grams, their symbols and their order. With no ``<unk>``, new words are impossible."""
    sections, name = _sections(path), display_name(path)
    for usual in BEGIN, END, UNKNOWN:
        if (usual,) not in sections[0] and (usual.upper(),) in sections[0]:
            sections = [
                {tuple(usual if x == usual.upper() else x for x in k): v for k, v in own.items()}
                for own in sections
            ]
    words = [x[0] for x in sections[0] if x[0] not in (BEGIN, END, UNKNOWN)]
    ids = {BEGIN: 0, END: 0, UNKNOWN: len(words) + 1} | {x: k for k, x in enumerate(words, 1)}
    first: dict[tuple[int, ...], list[float]] = {
        (k,): [-math.inf, 0.0] for k in range(len(words) + 2)
    }
    for (word,), (log, backoff, _) in sections[0].items():
        values = first[ids[word],]
        values[:] = values[0] if word == BEGIN else log, values[1] if word == END else backoff
    nodes: dict[tuple[int, ...], int] = {(): 0}
    rows = [(-1, 0.0, 0.0, 0)]
    for section in [None, *sections[1:]]:
        level = dict(first) if section is None else {}
        for gram, (log, backoff, number) in (section or {}).items():
            if BEGIN in gram[1:] or END in gram[:-1]:
                continue  # no sequence can reach it
            coded = tuple(ids.get(x, -1) for x in gram)
            if coded[:-1] not in nodes or coded[-1] < 0:
                raise InputError(f"{name}, line {number}: its context or last word is not listed")
            level[coded] = [log, backoff]
        for coded in sorted(level):
            suffix = next(nodes[coded[k:]] for k in range(1, len(coded) + 1) if coded[k:] in nodes)
            nodes[coded] = len(rows)
            rows.append((nodes[coded[:-1]] << PARENT_BITS | coded[-1], *level[coded], suffix))  # type: ignore[arg-type]
    kinds = np.int64, np.float32, np.float32, np.int32
    grams = Grams(
        *(np.array(x, kind) for x, kind in zip(zip(*rows, strict=True), kinds, strict=True))
    )
    return grams, ["", *(" " if x == SPACE else x for x in words)], len(sections)


def _sections(path: PathLike) -> list[dict[tuple[str, ...], tuple[float, float, int]]]:
    """For each order: every n-gram's natural log, its back-off weight and its line."""
    name, promised, begun = display_name(path), [], False
    sections: list[dict[tuple[str, ...], tuple[float, float, int]]] = []
    for number, line in enumerate(read_lines(path), 1):
        fields = _FIELD.findall(line)
        if not begun or not fields:
            begun = begun or fields == ["\\data\\"]
        elif not sections and (match := re.fullmatch(r"ngram\d+=(\d{1,15})", "".join(fields))):
            promised.append(int(match[1]))
        elif fields == [f"\\{len(sections) + 1}-grams:"]:
            sections.append({})
        elif fields == ["\\end\\"]:
            if not sections or [*map(len, sections)] != promised:
                found = [*map(len, sections)]
                raise InputError(
                    f"{name} announces {promised} n-grams, but has {found} distinct ones"
                )
            return sections
        else:
            try:
                order = len(sections)
                log, backoff = map(float, [fields[0], *(fields[order + 1 :] or ["0"])])
                if not (
                    sections and len(fields) > order and log <= ROUNDING and backoff < math.inf
                ):
                    raise ValueError
            except ValueError:
                raise InputError(
                    f"{name}, line {number}: expected a log-probability, {len(sections)} words and "
                    "perhaps a back-off weight"
                ) from None
            sections[-1][tuple(fields[1 : order + 1])] = (
                min(log, 0) * math.log(10),
                backoff * math.log(10),
                number,
            )
    raise InputError(f"{name} is cut short" if begun else f"{name} is not in the ARPA format")
