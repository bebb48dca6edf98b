"""Pairs the utterances of two transcripts: by place, by id, or by recording and time."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

from torchalign.data.formats.recognition import TRANSCRIPTS
from torchalign.data.formats.tables import Width, read_rows
from torchalign.data.formats.transcripts import bars, keyed, nist, records, subtitles, timed
from torchalign.data.formats.transcripts.utterance import Lines, Utterance
from torchalign.data.io.layout import Layout, PathLike, layout_of
from torchalign.data.io.text import display_name, one_standard_input, read_lines
from torchalign.errors import InputError, examples, option, warn

_READERS: dict[str, Callable[[Lines], Iterable[Utterance]]] = {
    "subtitles": subtitles.read,
    "nlp": bars.read_nlp,
    "ctm": nist.read_ctm,
    "stm": nist.read_stm,
    "timed": timed.read,
    "bars": bars.read,
    **{name: partial(keyed.read, name=name) for name in ("plain", "kaldi", "trn")},
}
_TIMED, _NO_IDS = ("ctm", "stm", "subtitles", "timed"), ("plain", "subtitles", "timed")
Fold = Callable[[str], str]


class Transcripts(NamedTuple):
    """The utterances of two files, as `read_transcripts` has paired them.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "said.trn")
    ...     _ = path.write_text("the cat (first)")
    ...     ta.read_transcripts(path, path).ids
    ['first']
    """

    format: str
    """That of both files, or each one's."""
    ids: list[str]
    """For plain lines, their numbers."""
    references: list[str]
    """What was said, for each id."""
    hypotheses: list[str]
    """What was recognised, for each id."""
    missing: list[str]
    """The ids that only the references have."""
    extra: list[str]
    """The ids that only the hypotheses have."""


class _File(NamedTuple):
    name: str
    layout: str
    utterances: list[Utterance]

    @property
    def timed(self) -> bool:
        return self.layout in _TIMED or any(x.start is not None for x in self.utterances[:1])

    @property
    def keyed(self) -> bool:
        return self.layout not in _NO_IDS and all(x.id is not None for x in self.utterances)


def pair_transcripts(
    reference: PathLike,
    hypothesis: PathLike,
    layout: str | None = None,
    fold: Fold = str,
    skip_missing: bool = False,
) -> Transcripts:
    """Ids are matched after ``fold``. A missing hypothesis is empty, unless it is to be skipped."""
    one_standard_input(reference, hypothesis)
    first = _read(reference, layout, None, records.REFERENCES)
    second = _read(hypothesis, layout, first, records.HYPOTHESES)
    if first.layout == "stm" and second.layout == "ctm":
        first, second = _by_segment(first, second, fold)
    elif first.timed or second.timed:
        first, second = _by_recording(first, second, fold)
    both = first.layout if first.layout == second.layout else f"{first.layout}, {second.layout}"
    if first.keyed and second.keyed:
        return _by_id(first, second, both, fold, skip_missing)
    texts = [[x.text for x in file.utterances] for file in (first, second)]
    if len(texts[0]) != len(texts[1]):
        raise InputError(
            f"{first.name} has {len(texts[0]):,} lines but {second.name} has {len(texts[1]):,}, "
            "counting blank ones and any header. If the lines have ids, pass "
            f"{option('input_format', 'kaldi')} or trn"
        )
    return Transcripts(both, [str(k + 1) for k in range(len(texts[0]))], texts[0], texts[1], [], [])


def _read(
    path: PathLike, layout: str | None, other: _File | None, fields: tuple[str, ...]
) -> _File:
    """A hypothesis of bare lines has the layout of its reference, if that has such lines too."""
    name, text = display_name(path), [*read_lines(path)]
    told = layout_of(path)
    lines = [*enumerate(text, 1)][told.skip_lines :]
    if told == Layout(told.encoding, skip_lines=told.skip_lines):
        layout = layout or next((x for x, fits in TRANSCRIPTS.items() if fits(lines)), None)
    if layout not in TRANSCRIPTS:
        lines = [
            *read_rows(path, Width(1, 2, keyed=True), iter([text]), trusted=layout is not None)
        ]
        if layout is None and told.delimiter is None:
            keyed.check_for_columns(lines, name)
        if other and other.layout not in TRANSCRIPTS:
            layout = other.layout
        layout = layout or keyed.layout(lines)
        if other and other.keyed and layout == "plain":  # its ids may not look like ids
            ids, words = {x.id for x in other.utterances}, [x.split() for _, x in lines]
            layout = "kaldi" if all(x[0] in ids for x in words if x) else layout
    read = partial(records.read, names=fields) if layout == "json" else _READERS[layout]
    try:
        utterances = [x._replace(text=unicodedata.normalize("NFC", x.text)) for x in read(lines)]
    except InputError as error:
        first = next((k for k, x in lines if x.strip()), 0)
        advice = f". If the data begins below it, pass {option('skip_lines', first)}"
        advice *= layout in TRANSCRIPTS and str(error).startswith(f"line {first}: expected")
        raise InputError(f"{name}, {error}{advice}") from None
    return _File(name, layout, utterances)


def _by_id(first: _File, second: _File, layout: str, fold: Fold, skip_missing: bool) -> Transcripts:
    wanted, found = _indexed(first, fold), _indexed(second, fold)
    if not wanted.keys() & found.keys():
        names = f"{first.name} and {second.name}"
        raise InputError(f"{names} have no {layout} id in common. {keyed.no_ids()}")
    missing = [x for key, (x, _) in wanted.items() if key not in found]
    extra = [x for key, (x, _) in found.items() if key not in wanted]
    if missing:
        fate = "are left out" if skip_missing else "count as deleted"
        warn(f"utterances that {second.name} lacks {fate} {examples(missing)}")
    if extra:
        warn(f"utterances that {first.name} lacks are left out {examples(extra)}")
    keys = [key for key in wanted if key in found or not skip_missing]
    ids, references = ([wanted[key][k] for key in keys] for k in (0, 1))
    hypotheses = [found[key][1] if key in found else "" for key in keys]
    return Transcripts(layout, ids, references, hypotheses, missing, extra)


def _indexed(file: _File, fold: Fold) -> dict[str, tuple[str, str]]:
    found = {}
    for x in file.utterances:
        if (key := fold(x.id or "")) in found:
            place = f"{file.name}, line {x.line}"
            raise InputError(f"{place}: the id {x.id!r} occurs twice. {keyed.no_ids()}")
        found[key] = x.id or "", x.text
    return found


def _recordings(file: _File, fold: Fold, channels: bool) -> dict[str, list[Utterance]]:
    """Each one's utterances, in the order of time."""
    found = defaultdict(list)
    for x in sorted(file.utterances, key=lambda x: x.start or 0):
        found[fold(f"{x.id} {x.channel}" if channels else x.id or "")].append(x)
    return dict(sorted(found.items()))


def _by_recording(first: _File, second: _File, fold: Fold) -> tuple[_File, _File]:
    """Each recording becomes one utterance. A file that names none is one recording."""
    files = first, second
    named = all(x.keyed for x in files)
    channels = all(x.layout in ("ctm", "stm") for x in files)
    results = []
    for file in files:
        recordings = _recordings(file, fold, channels) if file.timed else {"": file.utterances}
        if not named and len(recordings) > 1:
            raise InputError(
                f"{file.name} has {len(recordings):,} recordings, but the other file names none"
            )
        if not named:
            file = file._replace(utterances=[Utterance(_words(chain(*recordings.values())))])
        elif file.timed:
            file = file._replace(
                utterances=[Utterance(_words(x), k) for k, x in recordings.items()]
            )
        results.append(file)
    return results[0], results[1]


def _by_segment(first: _File, second: _File, fold: Fold) -> tuple[_File, _File]:
    """As sclite does: a word goes to the first segment that ends after its middle, or the last."""
    references, hypotheses = [], []
    spoken = _recordings(second, fold, True)
    for name, segments in _recordings(first, fold, True).items():
        words, at = spoken.pop(name, []), 0
        for k, segment in enumerate(segments, 1):
            begin, last = at, k == len(segments)
            while at < len(words) and (last or _middle(words[at]) < segment.end):
                at += 1
            if nist.IGNORED not in segment.text.lower():
                key = f"{name} {k}"
                references.append(Utterance(segment.text, key))
                hypotheses += [Utterance(_words(words[begin:at]), key)] if words else []
    hypotheses += [Utterance(_words(words), name) for name, words in spoken.items()]
    return first._replace(utterances=references), second._replace(utterances=hypotheses)


def _middle(word: Utterance) -> float:
    return ((word.start or 0) + word.end) / 2


def _words(utterances: Iterable[Utterance]) -> str:
    return " ".join(x.text for x in utterances if x.text and nist.IGNORED not in x.text.lower())
