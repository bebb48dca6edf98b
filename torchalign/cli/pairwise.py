"""``torchalign pairwise``."""

from collections.abc import Iterator
from typing import Any

import click

from torchalign.cli import options
from torchalign.cli.command import TextCommand
from torchalign.data.io.limits import ANY_LINE, MORE_CELLS, check_cells, check_length
from torchalign.data.io.text import display_name
from torchalign.errors import InputError

COLUMNS = "a", "b", "score", "a_start", "a_end", "b_start", "b_end", "identity", "cigar"


@click.command(cls=TextCommand)
@click.argument("first", metavar="A.fasta")
@click.argument("second", metavar="B.fasta")
@click.option(
    "--mode",
    type=click.Choice(["global", "local", "overlap", "infix"]),
    default="global",
    help="global aligns both whole, local a part of each, overlap both with free end gaps, and "
    "infix all of A within B.",
)
@click.option(
    "--matrix",
    metavar="FILE",
    help="A name such as PAM250, or a file in NCBI's format.  [default: NUC.4.4 or BLOSUM62]",
)
@click.option(
    "--match",
    type=options.NUMBER,
    help="The score of equal letters. With --mismatch, it replaces the matrix.",
)
@click.option("--mismatch", type=options.NUMBER, help="The score of unequal letters, such as -1.")
@click.option(
    "--gap-open", type=options.NUMBER, default=-11, help="The score of a gap's first letter."
)
@click.option(
    "--gap-extend",
    type=options.NUMBER,
    default=-1,
    help="The score of each further letter of a gap.",
)
@click.option(
    "--threshold",
    type=float,
    help="The least score to report. In local mode, every alignment that reaches it is reported.",
)
@click.option(
    "--all-pairs/--paired",
    default=True,
    help="Align each record with every record of B, or only with the one in the same place.",
)
@click.option(
    "--show",
    type=click.Choice(["score", "cigar", "alignment"]),
    default="cigar",
    help="Scores alone, which is fastest; all columns; or the aligned rows too.",
)
@options.exact_cells
@options.output
@options.computes
def pairwise(
    first: str,
    second: str,
    mode: str,
    matrix: Any,
    match: float | None,
    mismatch: float | None,
    gap_open: float,
    gap_extend: float,
    threshold: float | None,
    all_pairs: bool,
    show: str,
    max_cells: int,
    output: str | None,
    device: str,
) -> None:
    """Align each record of A with each of B. Positions count from 0, and an end is exclusive.

    The gap scores are penalties, with either sign. In a CIGAR, A is the query.
    """
    from torchalign.data.formats.biology import read_fasta
    from torchalign.lattice.exact.solve import crossed
    from torchalign.tasks.pairwise import prepare

    if (match, mismatch) != (None, None):
        if None in (match, mismatch) or matrix is not None:
            raise InputError("--match and --mismatch go together, in place of --matrix")
        matrix = match, mismatch
    (a, sources), (b, targets) = read_fasta(first), read_fasta(second)
    names = [
        [f"{display_name(path)}: {x}" for x in side] for path, side in ((first, a), (second, b))
    ]
    sizes = [
        [*zip(map(len, x), y, strict=True)] for x, y in zip((sources, targets), names, strict=True)
    ]
    longest = [max(side) for side in sizes]
    for length, name in longest:
        check_length(name, length, ANY_LINE, "Split it")
    for (n, x), (m, y) in [longest] if all_pairs else zip(*sizes, strict=False):
        check_cells(f"the pair of {x} and {y}", n, m, max_cells, MORE_CELLS)
    encoded, costs = prepare(sources, targets, mode, matrix, gap_open, gap_extend, device, names)
    blocks: Any = crossed(encoded, 4096) if all_pairs else [(None, encoded.pairs())]
    with options.writing(output) as write:
        write(["\t".join(COLUMNS[: 3 if show == "score" else None])])
        if show == "score" and threshold is None:
            write(_scores(a, b, encoded, costs, all_pairs))
            return
        for rows, pairs in blocks:
            both = ((x, y) for x in a[rows] for y in b) if all_pairs else zip(a, b, strict=True)
            write(_lines([*map("\t".join, both)], pairs, costs, encoded, threshold, show))


def _scores(a: list[str], b: list[str], encoded: Any, costs: Any, all_pairs: bool) -> Iterator[str]:
    from torchalign.progress import counted
    from torchalign.tasks.pairwise import scores

    if not all_pairs:
        yield from map("{}\t{}\t{}".format, a, b, scores(encoded, costs, False).tolist())
        return
    step = max((1 << 16) // len(b), 1)
    for start in counted(range(0, len(a), step), "comparing", "batches"):
        part = encoded._replace(source=encoded.source.part(start, start + step))
        for name, row in zip(a[start:][:step], scores(part, costs, True).tolist(), strict=True):
            yield from (f"{name}\t{other}\t{score}" for other, score in zip(b, row, strict=True))


def _lines(
    labels: list[str], pairs: Any, costs: Any, encoded: Any, threshold: float | None, show: str
) -> Iterator[str]:
    from torchalign.tasks.pairwise import hits

    for k, hit in hits(pairs, costs, encoded, threshold):
        details = *hit.source_range, *hit.target_range, f"{hit.identity:.4f}", hit.cigar or "*"
        yield "\t".join(map(str, [labels[k], hit.score, *details * (show != "score")]))
        if show == "alignment":
            source, target, marks = map("".join, hit.alignment.rows())
            bars = marks.translate(str.maketrans("=SDI", "|.  "))
            for at in range(0, len(bars), 80):
                yield from [*(row[at : at + 80].rstrip() for row in (source, bars, target)), ""]
