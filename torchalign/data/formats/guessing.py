"""What the first lines of a table show: its delimiter, a header, or a title above that."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

_NAMES = frozenset(
    """
    source target src tgt trg input output original translation sentence segment text line string
    word token form lemma term typo misspelling misspelled misspelt wrong incorrect error correction
    corrected correct right spelling pronunciation phones phonemes graphemes ipa transcription
    transliteration romanization name tag pos upos xpos label state symbol class cluster count freq
    frequency weight cost score probability id utterance utt transcript reference hypothesis ref hyp
    gold predicted prediction language lang column col field left first second notes comment
    arabic chinese czech danish dutch english finnish french german greek hebrew hindi hungarian
    italian japanese katakana korean polish portuguese romanian russian spanish swedish turkish
    ukrainian vietnamese
    """.split()  # noqa: SIM905
)
_CODES = re.compile("ar|cs|da|de|el|en|es|fi|fr|he|hi|hu|it|ja|ko|nl|pl|pt|ro|ru|sv|tr|uk|vi|zh")
_LOCALE = re.compile(r"[a-z]{2,3}([-_]([A-Z][a-z]{3}|[A-Z]{2}|419)){1,2}")
_OUTPUTS = re.compile(r"\b(target|tgt|trg|output|correct|phone|pronun|tag|count|freq|cost)")
_ID = re.compile(
    r"|#|n[or]\.?|index|row|key|file(_?name)?|clip|"
    r"(audio_?)?(file_?)?path|(audio|wav)(_?file(_?name)?)?|utt(erance)?|(.*[ _-]|utt)?id",
    re.IGNORECASE,
)
_TEXT = re.compile("text|transcri|sentence", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+(e[-+]?[0-9]+)?", re.IGNORECASE)
_QUOTED = re.compile(r'(?:"(?:[^"\t]|"")*+")?(?:\t(?:"(?:[^"\t]|"")*+")?)*+ *')
TITLE_LINES = 8

Row = list[str]


def parsed(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    """By the rules of spreadsheets. A quoted cell may go on over several lines."""
    ends = (line.replace("\r", " ").rstrip(" ") + "\n" for line in lines)
    return csv.reader(ends, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)


def filled(row: Row) -> int:
    """Its width, without the empty cells at its end."""
    return max((k for k, cell in enumerate(row, 1) if cell.strip()), default=0)


def delimiter(lines: Sequence[str], least: int, called_csv: bool) -> str | None:
    """That of a spreadsheet's export, or None for plain text, in which quotes are ordinary.

    ``lines`` are not blank, and ``least`` is how many columns the file must have.
    """
    if len(lines) >= 3 - least and all(map(_QUOTED.fullmatch, lines)):
        return "\t"
    if not called_csv and 2 * sum("\t" in x or "|||" in x for x in lines) >= len(lines):
        return None
    marks = "\t;," if called_csv else ";,"
    tried = [_regularity(lines, x) for x in marks]
    share, mark, rows = max(tried, key=lambda x: (_named(x[2]), x[0]))
    if called_csv:
        return mark if share >= 0.5 else None if "|||" in "".join(lines) else "\t"
    if share >= 0.8 and (least > 1 or _named(rows)):
        return mark
    # Text may have one comma in each line too, but then it has spaces.
    prose = any(f"{mark} " in x for x in lines) or any(" " in x[0].strip() for x in rows)
    lettered = any(x.isalpha() for row in rows for x in row[0])
    return mark if share == 1 and len(rows) > 1 and lettered and not prose else None


def is_name(cell: str) -> bool:
    """Whether it is a usual name for a column, such as ``Source text`` or ``col2``."""
    words = [x for x in re.findall(r"[^\W\d_]+", cell.lower()) if len(x) > 1]
    known = (x in _NAMES or x.removesuffix("s") in _NAMES or _CODES.fullmatch(x) for x in words)
    return 0 < len(words) <= 3 and all(known) and not _CODES.fullmatch(" ".join(words))


def has_ids(rows: Sequence[Row], header: bool) -> bool:
    """Whether the first of several columns is named as ids are, or counts the rows."""
    cells = [row[0].strip() for row in rows]
    numbers = [int(x) if x.isdecimal() and len(x) < 20 else -1 for x in cells[header:]]
    counting = len(numbers) > 1 and all(0 <= a == b - 1 for a, b in pairwise(numbers))
    return filled(rows[0]) > 1 and (counting or (header and bool(_ID.fullmatch(cells[0]))))


def text_column(rows: Sequence[Row]) -> int:
    """The column that is named as text is or, failing that, has the most words."""
    columns = range(filled(rows[0]))
    words = [sum(len(row[k].split()) for row in rows if k < len(row)) for k in columns]
    return max(columns, key=lambda k: (bool(_TEXT.search(rows[0][k])), words[k], k))


def names_id_and_text(row: Row) -> bool:
    """Whether it is the header of a table of transcripts."""
    first, *rest = (cell.strip() for cell in row)
    named = any(_TEXT.search(x) and len(x.split()) <= 2 for x in rest)
    return named and bool(first and _ID.fullmatch(first))


def are_languages(row: Row) -> bool:
    """Whether it has only the codes of different languages. They may be words too."""
    cells = [cell.strip().lower() for cell in row if cell.strip()]
    return len({*cells}) == len(cells) > 1 and all(map(_CODES.fullmatch, cells))


def is_header(rows: Sequence[Row], exported: bool) -> bool:
    """Whether the first row surely names the columns."""
    first = [cell.strip().lower() for cell in rows[0] if cell.strip()]
    if len({*first}) < max(len(first), 1 if exported else 2):
        return False
    cells = [cell.strip() for cell in rows[0] if cell.strip()]
    locales = [bool(_LOCALE.fullmatch(x)) for x in cells]
    if any(locales) and all(
        a or _CODES.fullmatch(x) or is_name(x) for a, x in zip(locales, cells, strict=True)
    ):
        return True
    if all(is_name(x) or ((exported or len(first) > 2) and _CODES.fullmatch(x)) for x in first):
        return True
    numbers = (
        [bool(_NUMBER.fullmatch(row[k].strip())) for row in rows if k < len(row)]
        for k in range(filled(rows[0]))
    )
    return exported and any(len(x) > 1 and not x[0] and all(x[1:]) for x in numbers)


def is_backward(header: Row) -> bool:
    """Whether it names an output, such as a correction, and then an input."""
    outputs = [bool(_OUTPUTS.search(cell.lower())) for cell in header[:2]]
    return outputs == [True, False]


def title_rows(rows: Sequence[Row]) -> int:
    """How many rows of one cell stand above a wider table."""
    return next((k for k, row in enumerate(rows[:TITLE_LINES]) if filled(row) > 1), 0)


def _named(rows: Sequence[Row]) -> bool:
    return bool(rows) and len(rows[0]) > 1 and all(map(is_name, rows[0]))


def _regularity(lines: Sequence[str], mark: str) -> tuple[float, str, list[Row]]:
    """The share of rows, below any title, that have the commonest number of several cells."""
    rows: list[Row] = []
    with suppress(csv.Error):  # the lines may end inside a quote
        for row in parsed(iter(lines), mark):
            rows.append(row)
    rows = rows[next((k for k, x in enumerate(rows[:TITLE_LINES]) if len(x) > 1), 0) :]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0) / max(len(rows), 1), mark, rows
