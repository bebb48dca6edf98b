"""Lines with ids: Kaldi's ``id text``, and sclite's ``text (id)``."""

import re
from collections.abc import Iterator

from torchalign.data.formats import guessing
from torchalign.data.formats.transcripts.utterance import LIKE_ID, Lines, Utterance, filled
from torchalign.errors import InputError, option

_PATTERNS = {
    "trn": re.compile(
        r"(?P<text>.*)\((?P<id>[^()]+?)(?: +(?:-[0-9][0-9.]*|[0-9]+\.[0-9]+))?\)\s*", re.DOTALL
    ),
    "kaldi": re.compile(r"\s*(?P<id>\S+)(?P<text>.*)", re.DOTALL),
}
_SURELY_ID = re.compile(r"_|[^\W\d]-?\d|\d{5}|\d-\d|^0\d")
_ID_FIRST = re.compile(r'^"?(?P<id>[\w./-]++)"?(?P<mark>[,;|])(?=[^\s\d|])')
_ID_LAST = re.compile(r"(?<=[^\s|])(?P<mark>\|)(?P<id>[\w./-]++)\s*$")
_CELL = re.compile(r"\t[^\t]+\t*")


def layout(lines: Lines) -> str:
    """Lines have ids if most of them seem to, and those are mostly distinct."""
    for name, share in ("trn", 0.6), ("kaldi", 0.9):
        rows = [_PATTERNS[name].fullmatch(x) for _, x in _rows(lines, name)]
        like_id = LIKE_ID if len(rows) > 2 else _SURELY_ID
        ids = [
            x["id"]
            for x in rows
            if x and (name == "trn" or like_id.search(x["id"]) or _CELL.fullmatch(x["text"]))
        ]
        if len(ids) >= share * len(rows) and 2 * len({*ids}) > len(ids):
            return name
    return "plain"


def read(lines: Lines, name: str) -> Iterator[Utterance]:
    """A score after a trn id, as in ``(spk_1 -1234)``, is no part of it."""
    if name == "plain":
        yield from (Utterance(line, line=number) for number, line in lines)
        return
    for number, line in _rows(lines, name):
        if not (parts := _PATTERNS[name].fullmatch(line)):
            raise InputError(f"line {number}: a trn line ends with its (id). {no_ids()}")
        yield Utterance(parts["text"], parts["id"], line=number)


def check_for_columns(lines: Lines, name: str) -> None:
    """Refuse further columns, and ids that a mark joins to the text. Both would count as words."""
    rows = filled(lines)
    _check_tabs(rows, name)
    for pattern, advice in (_ID_FIRST, ""), (_ID_LAST, f" {option('columns', [2, 1])}"):
        found = [(k, x) for k, line in rows if (x := pattern.search(line))]
        found = [(k, x) for k, x in found if _SURELY_ID.search(x["id"])]
        if len(found) > 0.6 * len(rows) and 2 * len({x["id"] for _, x in found}) > len(found):
            number, x = found[0]
            raise InputError(
                f"{name}, line {number}: {x['id'][:40]!r} seems to be an id in a column of its "
                f"own. Pass {option('delimiter', x['mark'])}{advice}, or "
                f"{option('input_format', 'plain')} if it is text"
            )


def _check_tabs(rows: Lines, name: str) -> None:
    cells = [x.strip().split("\t") for _, x in rows]
    count = len(cells[0]) if cells else 0
    if count < 3 or 2 * sum(len(x) == count for x in cells) <= len(cells):
        return
    if not any(" " in y.strip() for x in cells for y in x):  # the tabs may part words
        return
    text, whole = guessing.text_column(cells), [x for x in cells if len(x) == count]
    ids = [k for k in range(text) if len({x[k] for x in whole}) == len(whole)]
    advice = option("columns", [k + 1 for k in [*ids[:1], text]])
    advice += f" {option('header', True)}" * guessing.names_id_and_text(cells[0])
    raise InputError(
        f"{name}, line {rows[0][0]} has {count} columns. Pass {advice}, or "
        f"{option('input_format', 'plain')} if they are all text"
    )


def no_ids() -> str:
    return f"If the lines have no ids, pass {option('input_format', 'plain')}"


def _rows(lines: Lines, name: str) -> Lines:
    return filled(lines, ";;") if name == "trn" else filled(lines)
