"""From a file of pairs to a corpus: whole, or a block at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch

from torchalign.data.corpus.encoded import Builder, Corpus
from torchalign.data.corpus.sequences import WORDS
from torchalign.data.corpus.sharing import turns
from torchalign.data.corpus.store import Store
from torchalign.data.formats.pairs import BARS, TAB, Block, Pending, pending_blocks, stripped
from torchalign.data.formats.tables import TEXT, read_table
from torchalign.data.io.layout import PathLike, described
from torchalign.data.io.limits import MAX_CELLS, MAX_LINE, Limits
from torchalign.data.io.text import display_name
from torchalign.data.segmentation import lacks_spaces, split_words
from torchalign.errors import InputError, on_command_line, option, warn
from torchalign.process_group import ProcessGroup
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
        path: lines of ``source ||| target`` or ``source<TAB>target``, or a file in another
            ``input_format``; ``-`` is standard input.
        target_path: the targets, if ``path`` holds only the sources.
        source_units: ``"word"`` splits at ASCII white space, ``"raw"`` as `split_words` does, and
            ``"char"`` into characters. They must be the model's units.
        target_units: the same for the targets.
        keep_blank: read a blank line as a pair of empty sequences, so that results keep the
            file's line numbers.
        memory: how much the corpus, and what training keeps for each of its cells, may take before
            the rest goes to scratch files: bytes, or a string such as ``"8G"``.
        scratch: the folder for those files; by default the system's.
        shard: keep only this rank's share, in an initialised ``torch.distributed`` group. Every
            rank must make this call and then ``fit``, and all get the model of the whole corpus.
        max_line: refuse a line of more characters.
        max_cells: refuse a pair whose lengths have a larger product.
        skip_bad_lines: take a line that would be refused as blank, and list it in a warning.
        input_format: ``"bars"``, ``"tsv"``, ``"csv"``, ``"plain"``, ``"tmx"``, ``"xliff"``,
            ``"jsonl"`` or ``"parquet"``. By default its look decides.
        encoding: that of a file which is not UTF-8 and has no byte-order mark.
        delimiter: read CSV with this character or ``"tab"``, or with ``"none"`` plain text. By
            default the file's name and first lines decide.
        header: whether the first row names the columns. By default its look decides.
        skip_lines: pass over so many lines first, such as a title.
        columns: those to read, by name, language or field, or by number from 1.

    Returns:
        A `Corpus`.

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
    return encode_file(path, target_path, units, limits, Store(memory, scratch), shard, keep_blank)


def encode_file(
    path: PathLike,
    target_path: PathLike | None,
    units: tuple[str, str],
    limits: Limits,
    store: Store,
    shard: bool,
    keep_blank: bool = True,
    texts: bool = False,
) -> Corpus:
    """`read_corpus`, which may also keep the ``texts`` as they were before they were split."""
    builder = Builder(units, _shard(shard, path, target_path), store, texts)
    blocks, sides = _reading(path, target_path, units, limits, keep_blank)
    return _finished(builder, turns(builder, blocks, sides), limits)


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
    lines = ([x or "" for x in rows.lines] for rows in read_table(path, TEXT, limits))
    blocks = (Pending(x, partial(Block, [""] * len(x), x, ())) for x in lines)
    return _finished(builder, turns(builder, blocks, lambda x: x[:2]), limits)


def stream_corpus(
    path: PathLike,
    target_path: PathLike | None,
    units: tuple[str, str],
    limits: Limits,
    shard: bool,
    texts: bool = False,
) -> Iterator[Corpus]:
    """Each block of a file as a corpus with vocabularies of its own."""
    share = _shard(shard, path, target_path)
    blocks, sides = _reading(path, target_path, units, limits, True)
    while True:
        builder = Builder(units, share, Store(), texts)
        if not any(len(builder.whole.bounds) > 1 for _ in turns(builder, blocks, sides)):
            break
        yield builder.finish()
    _report(limits, share)
    if builder.whole.pairs:
        yield builder.finish()


def warn_if_unsplit(name: str, sources: Sequence[str], targets: Sequence[str]) -> None:
    for side, texts in ("source", sources), ("target", targets):
        if lacks_spaces(texts):
            advice = "--raw" if on_command_line.get() else "WordAligner(raw=True)"
            warn(
                f"{name}the {side} has no spaces between its words, so whole clauses count as "
                f"words; {advice} splits them"
            )


def _finished(builder: Builder, steps: Iterator[None], limits: Limits) -> Corpus:
    with progress("reading", None, "pairs") as bar:
        for _ in steps:
            bar.update(builder.whole.pairs - bar.n)
    _report(limits, builder.shard)
    return builder.finish()


def _report(limits: Limits, shard: Shard) -> None:
    limits.report(ProcessGroup(*shard).collect(limits))


def _shard(wanted: bool, *paths: PathLike | None) -> Shard:
    if not wanted:
        return Shard()
    if not torch.distributed.is_available() or not torch.distributed.is_initialized():
        raise InputError("shard=True needs torch.distributed.init_process_group to be called first")
    if "-" in paths:
        raise InputError("every rank opens the input, so it cannot be standard input")
    return Shard(torch.distributed.get_rank(), torch.distributed.get_world_size())


def _reading(
    path: PathLike,
    target_path: PathLike | None,
    units: tuple[str, str],
    limits: Limits,
    keep_blank: bool,
) -> tuple[Iterator[Pending], Callable[[Block], tuple[list[str], list[str]]]]:
    """A file's blocks, and the function that gives the two sides of one, within the limits."""
    name, checked = display_name(path), units != ("word", "word")

    def sides(block: Block) -> tuple[list[str], list[str]]:
        nonlocal checked
        both = [stripped(x) if y == "char" else x for x, y in zip(block[:2], units, strict=True)]
        if max(map(len, both[0])) * max(map(len, both[1])) > limits.max_cells:
            _limit(both, units, limits, name, block.numbers)
        if not checked:
            checked = True
            warn_if_unsplit(f"{name}: ", *both)
        if not keep_blank:
            kept = [x for x in zip(*both, strict=True) if "".join(x).strip(" \t")]
            return [x for x, _ in kept], [x for _, x in kept]
        return both[0], both[1]

    return pending_blocks(path, target_path, BARS if {*units} <= {*WORDS} else TAB, limits), sides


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
                len(x if y == "char" else split_words(x) if y == "raw" else x.encode().split())
                for x, y in zip(pair, units, strict=True)
            )
            if n * m > limits.max_cells:
                message = (
                    f"its {n:,} × {m:,} symbols make more than {limits.max_cells:,} cells. Split "
                    f"it, or raise {option('max_cells')}"
                )
                limits.reject(name, numbers[k], "with too many cells", message)
                sides[0][k] = sides[1][k] = ""
