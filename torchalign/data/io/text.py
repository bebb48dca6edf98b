"""The one place where text files are opened and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cache, partial
from itertools import chain
from typing import Any

from torchalign.data.io.layout import PathLike, layout_of, origin_of
from torchalign.data.io.limits import ANY_LINE, Limits
from torchalign.errors import InputError, option

WORD = re.compile(r"\S+", re.ASCII)
"""A word as corpora and sclite have it: only ASCII white space ends it."""
BLOCK_BYTES = 1 << 21
_JOINED = 3
"""The most characters that NFC can join to one before them, where a block ends between."""
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")  # bytes that do not decode come as these surrogates
_NOT_UTF8 = re.compile(rb"\0|\x1b\$")  # as in UTF-16 and ISO-2022
_NUL = "a NUL byte. This is not text, or is UTF-16 with no byte-order mark: "
_ZIP = "this is a ZIP archive, as a workbook is. Export the sheet as CSV, or unpack the archive"
_TAR = "this is a tar archive. Unpack it, and name the files that it holds"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Lines(Sequence[str | None]):
    """A block of text, which is split and checked only once a line of it is wanted."""

    def __init__(self, text: str, ending: str, limits: Limits, name: str, done: int) -> None:
        self.text, self._count = text, text.count(ending) + 1
        self._lines = cache(partial(_screened, text, ending, limits, name, done))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._lines()[index]

    def __iter__(self) -> Iterator[str | None]:
        return iter(self._lines())


def line_ending(text: str) -> str:
    """That of a file which begins so, or "" if it is too early to tell."""
    return "\n" if "\n" in text else "\r" if "\r" in text[:-1] else ""


def display_name(path: PathLike) -> str:
    return "standard input" if origin_of(path) == "-" else origin_of(path)


def one_standard_input(*paths: object) -> None:
    if paths.count("-") > 1:
        raise InputError("only one of the files can be standard input")


def read_bytes(path: PathLike) -> bytes:
    """A whole file as it is, apart from compression."""
    return b"".join(read_chunks(path))


def read_lines(path: PathLike, empty: bool = False) -> Iterator[str]:
    """The lines of a file, or of standard input for ``-``, without their ends and in NFC.

    The file may be compressed with gzip, bzip2 or xz. It is UTF-8, unless a byte-order mark says
    UTF-16 or UTF-32, or it is not valid as such and its layout names an encoding. Lines end at LF
    or CRLF, and at a lone CR only in a file that has no LF, so that line numbers agree with those
    of other tools. An ``empty`` file is an error by default.
    """
    blocks = read_blocks(path, Limits(ANY_LINE), empty)
    return (line or "" for block in blocks for line in block)


def read_blocks(
    path: PathLike, limits: Limits, empty: bool = False, chunks: Iterator[bytes] | None = None
) -> Iterator[Sequence[str | None]]:
    """Those lines, many at a time, with None for any that is skipped.

    ``chunks`` are its bytes, if the file is open already.
    """
    name, count, ending, limit = display_name(path), 0, "", limits.max_line or sys.maxsize
    pieces, size = list[str](), 0  # of the line that has not ended yet
    try:
        for text in _decode(chunks or read_chunks(path), layout_of(path).encoding):
            ending = ending or line_ending(text)
            text, found, rest = text.rpartition(ending or "\n")
            if found:
                lines = Lines("".join([*pieces, text]), ending, limits, name, count)
                count, pieces, size = count + len(lines), [], 0
                yield lines
            if size <= limit:  # past that, enough is kept to tell that it is too long
                pieces.append(rest)
                size += max(len(unicodedata.normalize("NFC", rest.strip("\r\ufeff"))) - _JOINED, 0)
            if size > limit and not limits.skip:
                break
    except UnicodeError as error:
        raise _undecodable(error, name, layout_of(path).encoding, count, ending or "\n") from None
    if (rest := "".join(pieces)).strip("\ufeff"):
        yield _screened(rest, "\n", limits, name, count)
    elif not (count or empty):
        raise InputError(f"{name} is empty")


def read_text(path: PathLike, chunks: Iterator[bytes], legacy: str | None) -> Iterator[str]:
    """Pieces of the text as it came. Bytes that are not valid UTF-8 come as surrogates."""
    count = 0
    try:
        for text in filter(None, _decode(chunks, legacy)):
            count += text.count("\n")
            yield text
    except UnicodeError as error:
        raise _undecodable(error, display_name(path), legacy, count, "\n") from None


def _undecodable(
    error: UnicodeError, name: str, legacy: str | None, done: int, ending: str
) -> InputError:
    if not isinstance(error, UnicodeDecodeError):
        return InputError(f"cannot decode {name}: {error}")
    before = error.object[: error.start].decode(error.encoding, "ignore")
    encoding = str(legacy) if error.encoding == "charmap" else error.encoding
    message = _invalid(error.object[error.start], encoding.upper())
    return InputError(f"{name}, line {done + before.count(ending) + 1}: {message}")


def _screened(text: str, ending: str, limits: Limits, name: str, done: int) -> list[Any]:
    lines: list[Any] = _split(text, ending)
    limit = limits.max_line or sys.maxsize
    if "\0" not in text and max(map(len, lines)) <= limit and _is_text(text):
        return lines
    for k, line in enumerate(lines):
        if len(line) > limit:
            kind, message = "that are too long", limits.too_long("it")
        elif found := _NOT_TEXT.search(line):
            kind = "that are not valid text"
            message = _NUL + option("encoding", "utf-16-le")
            message = message if "\0" in line else _invalid(ord(found[0]) - 0xDC00, "UTF-8")
            archive = _ZIP if line.startswith("PK\3\4") else _TAR * ("\0ustar" in line[:300])
            if archive and not limits.skip:  # skipping lines would not help
                raise InputError(f"{name}, line {done + k + 1}: {archive}")
        else:
            continue
        limits.reject(name, done + k + 1, kind, message)
        lines[k] = None
    return lines


def _is_text(text: str) -> bool:
    try:
        return text.isascii() or bool(text.encode())
    except UnicodeEncodeError:
        return False


def _invalid(byte: int, encoding: str) -> str:
    return (
        f"the byte 0x{byte:02x} is not valid {encoding}. If the file is not cut short, name its "
        f"code page, as in {option('encoding', 'cp1252')}"
    )


def read_chunks(path: PathLike) -> Iterator[bytes]:
    """Pieces of a file as it is, apart from compression."""
    try:
        yield from _decompressed(path)
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        cause = getattr(error, "strerror", None) or f"it is truncated or damaged ({error})"
        raise InputError(f"cannot read {display_name(path)}: {cause}") from None


def peeked(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """The first bytes, and all the chunks again."""
    taken, count = [], 0
    while count < size and (chunk := next(chunks, b"")):
        taken.append(chunk)
        count += len(chunk)
    return b"".join(x[:size] for x in taken)[:size], chain(taken, chunks)


def _decompressed(path: PathLike) -> Iterator[bytes]:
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


def _decode(blocks: Iterator[bytes], legacy: str | None) -> Iterator[str]:
    first = next(blocks, b"")
    encoding = next((name for mark, name in _MARKS.items() if first.startswith(mark)), "utf-8")
    if legacy and encoding == "utf-8":
        while first and first.isascii() and not _NOT_UTF8.search(first):
            yield first.decode()
            first = next(blocks, b"")
        encoding = encoding if _is_utf8(first) else legacy
    lenient = codecs.lookup(encoding).name == "utf-8"  # the limits deal with single lines
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if lenient else "strict")
    yield decoder.decode(first)
    yield from map(decoder.decode, blocks)
    yield decoder.decode(b"", final=True)


def _is_utf8(block: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block, len(block) < BLOCK_BYTES)
    except UnicodeDecodeError:
        return False
    return not _NOT_UTF8.search(block)


def _split(text: str, ending: str) -> list[str]:
    lines = unicodedata.normalize("NFC", text).split(ending)
    if "\r" in text or "\ufeff" in text:  # files joined end to end have marks in the middle
        return [line.lstrip("\ufeff").rstrip("\r") for line in lines]
    return lines
