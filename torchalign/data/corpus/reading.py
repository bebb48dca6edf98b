"""From a file of pairs to a corpus: whole, or a block at a time."""

from collections.abc import Iterator, Sequence
from functools import partial

import torch

from torchalign.data.corpus.encoded import Builder, Corpus
from torchalign.data.corpus.store import Store
from torchalign.data.formats.layout import PathLike, described
from torchalign.data.formats.limits import MAX_CELLS, MAX_LINE, Limits
from torchalign.data.formats.pairs import BARS, TAB, read_pair_blocks, stripped
from torchalign.data.formats.tables import TEXT, read_table
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, option
from torchalign.progress import progress
from torchalign.ranks import Shard


def read_corpus(
    path: PathLike,
    target_path: PathLike | None = None,
    *,
    source_units: str = "word",
    target_units: str = "word",
    keep_blank: bool = True,
    memory: int | str | None = None,
    scratch: PathLike | None = None,
    shard: bool = False,
    max_line: int = MAX_LINE,
    max_cells: int = MAX_CELLS,
    skip_bad_lines: bool = False,
    input_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    columns: Sequence[int | str] | None = None,
) -> Corpus:
    """Read and encode a file of pairs. Any model takes the result in place of a list of pairs.

    Args:
        path: lines of ``source ||| target`` or ``source<TAB>target``; ``-`` is standard input.
        target_path: the targets, if ``path`` holds only the sources.
        source_units: ``"word"`` splits at ASCII white space, and ``"char"`` into characters. They
            must be the model's units.
        target_units: likewise.
        keep_blank: read a blank line as a pair of empty sequences, so that results keep the
            file's line numbers.
        memory: how much the corpus, and what training keeps for each of its cells, may take before
            the rest goes to scratch files: bytes, or a string such as ``"8G"``.
        scratch: the folder for those files; by default the system's.
        shard: keep only this rank's share, in an initialised ``torch.distributed`` group. Every
            rank must then call ``fit``, and all get the model of the whole corpus.
        max_line: refuse a line of more characters.
        max_cells: refuse a pair whose lengths have a larger product.
        skip_bad_lines: take a line that would be refused as blank, and list it in a warning.
        input_format: ``"bars"``, ``"tsv"``, ``"csv"`` or ``"plain"``. By default its look decides.
        encoding: that of a file which is not UTF-8 and has no byte-order mark.
        delimiter: read CSV with this character or ``"tab"``, or with ``"none"`` plain text. By
            default the file's name and first lines decide.
        header: whether the first row names the columns. By default its look decides.
        skip_lines: pass over so many lines first, such as a title.
        columns: those to read, by name or by number from 1.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "corpus.txt")
    ...     _ = path.write_text("the dog ||| le chien")
    ...     ta.read_corpus(path)
    Corpus(pairs=1)
    """
    describe = partial(
        described,
        input_format=input_format,
        encoding=encoding,
        delimiter=delimiter,
        header=header,
        skip_lines=skip_lines,
        columns=columns,
    )
    path, target_path = describe(path), None if target_path is None else describe(target_path)
    units, limits = (source_units, target_units), Limits(max_line, max_cells, skip_bad_lines)
    builder = Builder(units, _shard(shard, path, target_path), Store(memory, scratch))
    with progress("reading", None, "pairs") as bar:
        for sources, targets in _blocks(path, target_path, units, limits):
            bar.update(len(sources))
            if not keep_blank:
                kept = [x for x in zip(sources, targets, strict=True) if "".join(x).strip(" \t")]
                sources, targets = [x for x, _ in kept], [x for _, x in kept]
            builder.add(sources, targets)
    return builder.finish()


def read_sequences(
    path: PathLike,
    units: str,
    *,
    memory: int | str | None,
    scratch: PathLike | None,
    shard: bool,
    max_line: int,
    skip_bad_lines: bool,
) -> Corpus:
    """As `read_corpus`, where each line is a target and the sources are empty."""
    limits = Limits(max_line, skip=skip_bad_lines)
    builder = Builder(("word", units), _shard(shard, path), Store(memory, scratch))
    for _, block, _ in read_table(path, TEXT, limits):
        builder.add([""] * len(block), [x or "" for x in block])
    limits.report()
    return builder.finish()


def stream_corpus(
    path: PathLike,
    target_path: PathLike | None,
    units: tuple[str, str],
    limits: Limits,
    shard: bool,
) -> Iterator[Corpus]:
    """Each block of a file as a corpus with vocabularies of its own."""
    share = _shard(shard, path, target_path)
    builder = Builder(units, share, Store())
    for block in _blocks(path, target_path, units, limits):
        builder.add(*block)
        if len(builder.whole.bounds) > 1:
            yield builder.finish()
            builder = Builder(units, share, Store())
    if builder.whole.pairs:
        yield builder.finish()


def _shard(wanted: bool, *paths: PathLike | None) -> Shard:
    if not wanted:
        return Shard()
    if not torch.distributed.is_available() or not torch.distributed.is_initialized():
        raise InputError("shard=True needs torch.distributed.init_process_group to be called first")
    if "-" in paths:
        raise InputError("every rank reads the whole input, so it cannot be standard input")
    return Shard(torch.distributed.get_rank(), torch.distributed.get_world_size())


def _blocks(
    path: PathLike, target_path: PathLike | None, units: tuple[str, str], limits: Limits
) -> Iterator[tuple[list[str], list[str]]]:
    prefer = BARS if units == ("word", "word") else TAB
    for block in read_pair_blocks(path, target_path, prefer, limits):
        sides = [stripped(x) if y == "char" else x for x, y in zip(block[:2], units, strict=True)]
        if max(map(len, sides[0])) * max(map(len, sides[1])) > limits.max_cells:
            _limit(sides, units, limits, display_name(path), block.numbers)
        yield sides[0], sides[1]
    limits.report()


def _limit(
    sides: list[list[str]],
    units: tuple[str, str],
    limits: Limits,
    name: str,
    numbers: Sequence[int],
) -> None:
    for k, pair in enumerate(zip(*sides, strict=True)):
        if len(pair[0]) * len(pair[1]) > limits.max_cells:
            n, m = (
                len(x if y == "char" else x.encode().split())
                for x, y in zip(pair, units, strict=True)
            )
            if n * m > limits.max_cells:
                message = (
                    f"its {n:,} × {m:,} symbols make more than {limits.max_cells:,} cells. Split "
                    f"it, or raise {option('max_cells')}"
                )
                limits.reject(name, numbers[k], "with too many cells", message)
                sides[0][k] = sides[1][k] = ""
