"""JSON: a record on each line, a list of records, texts by id, or a recogniser's one result."""

import json
import re
from collections.abc import Iterator
from itertools import dropwhile
from typing import Any

from torchalign.data.formats.transcripts.utterance import Lines, Utterance, filled
from torchalign.errors import InputError

TEXTS = "text", "transcript", "transcription", "sentence"
REFERENCES, HYPOTHESES = ("reference", "ref"), ("pred_text", "hypothesis", "hyp", "prediction")
IDS = (
    "id",
    "utt_id",
    "utterance_id",
    "uttid",
    "utt",
    "key",
    "audio_filepath",
    "audio",
    "path",
    "file",
)
_START = re.compile(r'\s*(\[\s*)?(\{\s*"[^"\n]*"\s*:|(?<=\[)\s*"[^"\n]*"\s*[,\]])|\s*\[\s+"')


def recognises(lines: Lines) -> bool:
    """Also after a comment or a code fence. `read` then reports that line as an error."""
    head = dropwhile(lambda x: x.startswith(("#", "//", "```")), (x for _, x in lines[:9]))
    return bool(_START.match("\n".join(head)))


def read(lines: Lines, names: tuple[str, ...] = ()) -> Iterator[Utterance]:
    """``names`` are the fields that hold this side's text where a record has both sides."""
    records = _records(lines)
    if len(records) == 1 and isinstance(whole := records[0][1], dict):
        segments = whole.get("segments", whole.get("transcription"))
        if isinstance(segments, list):
            text = " ".join(_text(x, 1, names) for x in segments)
            return iter([Utterance(text, None, 0.0)])
        if not {*whole} & {*names, *TEXTS, *IDS} and all(
            isinstance(x, str) for x in whole.values()
        ):
            return (Utterance(text, key) for key, text in whole.items())
    return (Utterance(_text(x, k, names), _id(x), line=k) for k, x in records)


def _records(lines: Lines) -> list[tuple[int, Any]]:
    try:
        whole = json.loads("\n".join(x for _, x in lines))
        return [*enumerate(whole, 1)] if isinstance(whole, list) else [(1, whole)]
    except (ValueError, RecursionError):
        records = []
    for number, line in filled(lines):
        try:
            records.append((number, json.loads(line)))
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(f"line {number}: this is not valid JSON ({cause})") from None
    return records


def _text(record: Any, number: int, names: tuple[str, ...]) -> str:
    if isinstance(record, str):
        return record
    fields = record if isinstance(record, dict) else {}
    for name in (*names, *TEXTS):
        if isinstance(fields.get(name), str):
            return fields[name]
    wanted = ", ".join([*TEXTS, *names])
    raise InputError(f"record {number} has no text in {wanted}; its fields are {[*fields]!r:.100}")


def _id(record: Any) -> str | None:
    fields = record if isinstance(record, dict) else {}
    name = next((fields[x] for x in IDS if isinstance(fields.get(x), str | int)), None)
    offset = fields.get("offset")  # in NeMo's manifests, pieces of one file share its name
    return None if name is None else f"{name}@{offset}" if offset else str(name)
