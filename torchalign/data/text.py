"""The one place where text files are opened and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from torchalign.errors import InputError

PathLike = str | os.PathLike[str]

BLOCK_BYTES = 1 << 21
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def display_name(path: PathLike) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def read_lines(path: PathLike) -> Iterator[str]:
    """The lines of a file, or of standard input for ``-``, without their ends and in NFC.

    The file may be compressed with gzip, bzip2 or xz. It is UTF-8, unless a byte-order mark says
    UTF-16 or UTF-32. Lines end at LF or CRLF, and at a lone CR only in a file that has no LF, so
    that line numbers agree with those of other tools.
    """
    name, count, rest, ending = display_name(path), 0, "", ""
    try:
        for text in _decode(_read_blocks(path)):
            if "\0" in text:
                count += text.count(ending or "\n", 0, text.index("\0"))
                raise InputError(
                    f"{name}, line {count + 1}: a NUL byte. This is not text, or it is UTF-16 "
                    "with no byte-order mark; save it as UTF-8"
                )
            ending = ending or ("\n" if "\n" in text else "\r" if "\r" in text[:-1] else "")
            text, found, rest = (rest + text).rpartition(ending or "\n")
            if found:
                lines = _split(text, ending)
                count += len(lines)
                yield from lines
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "ignore")
        line = count + before.count(ending or "\n") + 1
        raise InputError(
            f"{name}, line {line}: the byte 0x{error.object[error.start]:02x} is not valid "
            f"{error.encoding.upper()}. If the file is not cut short, convert it, for example with "
            "iconv -f WINDOWS-1252 -t UTF-8"
        ) from None
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        cause = getattr(error, "strerror", None) or f"it is truncated or damaged ({error})"
        raise InputError(f"cannot read {name}: {cause}") from None
    if rest.strip("\ufeff"):
        yield from _split(rest, "\n")
    elif not count:
        raise InputError(f"{name} is empty")


def _read_blocks(path: PathLike) -> Iterator[bytes]:
    with ExitStack() as stack:
        file: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if not hasattr(file, "peek"):
            file = io.BufferedReader(file)
            stack.callback(file.detach)
        for magic, decompress in _COMPRESSIONS.items():
            if re.match(magic, file.peek(8)):
                file = stack.enter_context(decompress(file))
                break
        while block := file.read(BLOCK_BYTES):
            yield block


def _decode(blocks: Iterator[bytes]) -> Iterator[str]:
    first = next(blocks, b"")
    encoding = next((name for mark, name in _MARKS.items() if first.startswith(mark)), "utf-8")
    decoder = codecs.getincrementaldecoder(encoding)()
    yield decoder.decode(first)
    yield from map(decoder.decode, blocks)
    yield decoder.decode(b"", final=True)


def _split(text: str, ending: str) -> list[str]:
    lines = unicodedata.normalize("NFC", text).split(ending)
    if "\r" in text or "\ufeff" in text:  # files joined end to end have marks in the middle
        return [line.lstrip("\ufeff").rstrip("\r") for line in lines]
    return lines
