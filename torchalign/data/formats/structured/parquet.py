"""Parquet, through pyarrow, a batch of rows at a time."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, BinaryIO

from torchalign.data.formats.structured import fields
from torchalign.data.formats.structured.records import Records
from torchalign.data.io.layout import PathLike
from torchalign.data.io.limits import MAX_DEPTH, Limits
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, from_extra

BATCH_ROWS, GROUP_BYTES = 256, 1 << 25
_MAGIC = b"PAR1"


def recognised(head: bytes) -> str | None:
    """A page's header follows the mark, and so does the footer of a file with no rows."""
    return "parquet" if head.startswith(_MAGIC + b"\x15") else None


def read(path: PathLike, chunks: Iterator[bytes], count: int, limits: Limits) -> Records:
    name, number = display_name(path), 0
    limits.in_rows.add(name)
    with _opened(path, chunks) as file:
        wanted = fields.chosen(path, name, [_example(file.schema_arrow, 0)], count)
        for batch in _batches(file, name, [".".join(x) for x in wanted]):
            for row in _rows(batch):
                number += 1
                if row is None:
                    limits.reject(name, number, "that are not valid text", "it is not valid UTF-8")
                yield number, row and [fields.value(row, x) for x in wanted]


def write_subset(
    path: PathLike, chunks: Iterator[bytes], kept: Iterator[bool], output: BinaryIO
) -> None:
    arrow = _pyarrow()
    with (
        _opened(path, chunks) as file,
        arrow.parquet.ParquetWriter(output, file.schema_arrow) as writer,
    ):
        group, size = [], 0
        for batch in _batches(file, display_name(path), None):
            group.append(batch.filter(arrow.array([next(kept) for _ in range(len(batch))], "bool")))
            if (size := size + group[-1].nbytes) >= GROUP_BYTES:
                writer.write_table(arrow.Table.from_batches(group))
                group, size = [], 0
        writer.write_table(arrow.Table.from_batches(group, file.schema_arrow))


@contextmanager
def _opened(path: PathLike, chunks: Iterator[bytes]) -> Iterator[Any]:
    """The index is at the end, so a pipe or a compressed file is copied to a scratch file."""
    arrow = _pyarrow()
    with ExitStack() as stack:
        try:
            regular = path != "-" and os.path.isfile(path)
            file: Any = stack.enter_context(open(path, "rb")) if regular else None
            if file is None or file.read(len(_MAGIC)) != _MAGIC:
                file = stack.enter_context(tempfile.TemporaryFile())
                file.writelines(chunks)
            found = arrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            _ = found.schema_arrow.names
        except (arrow.ArrowException, OSError, UnicodeError) as error:
            raise _damaged(display_name(path), error) from None
        yield found


def _batches(file: Any, name: str, columns: list[str] | None) -> Iterator[Any]:
    done = 0
    try:
        for group in range(file.num_row_groups):
            for batch in file.iter_batches(BATCH_ROWS, [group], columns, use_threads=False):
                done += len(batch)
                yield batch
    except (_pyarrow().ArrowException, OSError, UnicodeError) as error:
        raise _damaged(f"{name} from row {done + 1}", error) from None


def _rows(batch: Any) -> list[dict | None]:
    try:
        return batch.to_pylist()
    except UnicodeDecodeError:
        if len(batch) == 1:
            return [None]
        return [row for k in range(len(batch)) for row in _rows(batch.slice(k, 1))]


def _example(columns: Any, depth: int) -> dict[str, Any]:
    """A record with the columns of a schema or a struct, in which only text is a string."""
    types, record = _pyarrow().types, dict[str, Any]()
    for column in columns:
        inner = getattr(column.type, "value_type", column.type)  # of a list or a dictionary
        if types.is_struct(column.type) and depth <= MAX_DEPTH:
            record[column.name] = _example(column.type, depth + 1)
        else:
            record[column.name] = "" if "string" in str(inner).split("_") else None
    return record


def _damaged(place: str, error: Exception) -> InputError:
    return InputError(f"cannot read {place} as Parquet: {str(error).strip()}")


def _pyarrow() -> Any:
    from_extra("pyarrow.parquet", "parquet", "Parquet")
    return import_module("pyarrow")
