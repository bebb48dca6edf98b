"""``torchalign distance``."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

import click

import torchalign as ta
from torchalign.cli import options
from torchalign.cli.command import TableCommand
from torchalign.data.formats.cost_tables import read_costs
from torchalign.data.formats.pairs import TAB, read_pairs
from torchalign.data.formats.tables import TEXT, read_rows
from torchalign.data.formats.word_lists import WORD_LISTS, candidates
from torchalign.data.io.blocks import in_blocks
from torchalign.data.io.limits import EXACT_CELLS, MORE_CELLS, check_cells
from torchalign.data.io.text import display_name
from torchalign.errors import InputError

TABLE_CELLS = {"all": 200_000_000, "count": 200_000_000, "table": 10_000_000}
"""These hold the whole table. A cell takes about 14 bytes, and 200 if it is printed."""
_LESS_MEMORY = ". Or use --show alignment, which does not hold the whole table"


@click.command(cls=TableCommand)
@click.argument("data", metavar="PAIRS")
@click.argument("target", required=False)
@click.option("--units", type=options.UNITS, default="char", help="Compare characters, or words.")
@click.option("--insert", type=options.NUMBER, default=1, help="The cost of an insertion.")
@click.option("--delete", type=options.NUMBER, default=1, help="The cost of a deletion.")
@click.option("--substitute", type=options.NUMBER, default=1, help="The cost of a substitution.")
@click.option("--transpose", type=options.NUMBER, help="Allow neighbours to swap, at this cost.")
@click.option("--costs", metavar="FILE", help="Costs by symbol: source<TAB>target<TAB>cost.")
@click.option(
    "--show",
    type=click.Choice(["cost", "cigar", "alignment", "all", "count", "table"]),
    default="cost",
    help="The cost; with it the best alignment, as a CIGAR string or in rows; all optimal ones or "
    "their number; or the table.",
)
@click.option(
    "--all-pairs/--paired",
    help="Compare each line with every line of TARGET, or only with the line of the same number.",
)
@click.option(
    "--nearest",
    type=click.IntRange(1),
    help="For each line, list this many of the nearest lines of TARGET.",
)
@click.option(
    "--max-distance",
    type=options.NUMBER,
    help="Stop once a distance must be larger, and write this plus 1, or 1 with --normalize. "
    "--nearest leaves such lines out.",
)
@click.option("--normalize", is_flag=True, help="Divide by the largest distance possible.")
@click.option(
    "--max-cells",
    type=click.IntRange(1),
    help="Refuse a pair if its two lengths multiply to more than this.  "
    "[default: 1,000,000,000,000; 200,000,000 to show all or a count; 10,000,000 for a table]",
)
@options.output
@options.computes
def distance(
    data: str,
    target: str | None,
    units: str,
    costs: str | None,
    show: str,
    all_pairs: bool,
    nearest: int | None,
    max_distance: float | None,
    normalize: bool,
    max_cells: int | None,
    output: str | None,
    device: str,
    **scheme: Any,
) -> None:
    """The edit distance of each line of source<TAB>target, or of the lines of two files."""
    if all_pairs + bool(nearest) + (show != "cost") > 1:
        raise InputError("give only one of --show, --all-pairs and --nearest")
    if show != "cost" and max_distance is not None:
        raise InputError("--max-distance does not go with --show")
    if normalize and (show != "cost" or nearest):
        raise InputError("--normalize goes with neither --show nor --nearest")
    for name, listed in (read_costs(costs, units) if costs else {}).items():
        scheme[name] = listed | {None: scheme[name]}
    max_cells = max_cells or TABLE_CELLS.get(show, EXACT_CELLS)
    measure = _Measure(scheme, max_distance, normalize, device)
    with options.writing(output) as write:
        if all_pairs or nearest:
            write(_crossed(data, target, units, nearest, max_cells, measure))
            return
        done, advice = 0, MORE_CELLS + _LESS_MEMORY * (show in TABLE_CELLS)
        for block in in_blocks(read_pairs(data, target, TAB)):
            sources, targets = (_split(x, units) for x in zip(*block, strict=True))
            if max(map(len, sources)) * max(map(len, targets)) > max_cells:
                for k, (x, y) in enumerate(zip(sources, targets, strict=True), done + 1):
                    check_cells(f"pair {k:,}", len(x), len(y), max_cells, advice)
            write(_paired(sources, targets, show, measure))
            done += len(block)


class _Measure(NamedTuple):
    costs: dict[str, Any]
    max_distance: float | None
    normalize: bool
    device: str

    def distances(self, sources: list, targets: list, all_pairs: bool) -> list:
        from torchalign.lattice.exact.batches import Given, distances

        given = Given(sources, targets, device=self.device)
        limits = self.max_distance, self.normalize
        return distances(given, self._scheme(), all_pairs, *limits)[0].tolist()

    def nearest(self, sources: list, targets: list, k: int) -> tuple[list, list]:
        from torchalign.lattice.exact.batches import Given, nearest

        given = Given(sources, targets, device=self.device)
        costs, indices, _ = nearest(given, self._scheme(), k, self.max_distance)
        return costs.tolist(), indices.tolist()

    def _scheme(self) -> Any:
        return tuple(self.costs[x] for x in ("insert", "delete", "substitute", "transpose"))


def _split(texts: Any, units: str) -> list[Any]:
    return [x.split() for x in texts] if units == "word" else [*texts]


def _paired(sources: list, targets: list, show: str, measure: _Measure) -> Iterator[str]:
    if show == "cost":
        yield from map(str, measure.distances(sources, targets, False))
        return
    for pair in zip(sources, targets, strict=True):
        if show in ("cigar", "alignment"):
            found = ta.align(*pair, device=measure.device, **measure.costs)
            if show == "cigar":
                yield f"{found.cost}\t{found.cigar or '*'}"
            else:
                yield from [str(found.cost), *found.lines(100), ""]
            continue
        table = ta.EditTable(*pair, **measure.costs)
        if show == "count":
            yield f"{table.cost}\t{Decimal(table.count())}"  # str() refuses very long integers
        elif show == "table":
            yield f"{table}\n"
        else:
            yield str(table.cost)
            yield from (line for x in table.alignments() for line in [*x.lines(100), ""])


def _crossed(
    data: str,
    target: str | None,
    units: str,
    nearest: int | None,
    most: int,
    measure: _Measure,
) -> Iterator[str]:
    if target is None:
        raise InputError("--all-pairs and --nearest need two files, each with a sequence a line")
    width = TEXT._replace(formats=WORD_LISTS if nearest else ())
    lines = [[x.strip(" \t") for _, x in read_rows(path, width)] for path in (data, target)]
    if nearest:
        lines[1] = candidates(target, lines[1], words=units == "char")
    elif not lines[1]:
        raise InputError(f"{display_name(target)} has no sequences")
    sources, targets = (_split(x, units) for x in lines)
    n, m = (max(map(len, side), default=0) for side in (sources, targets))
    check_cells("the pair of the longest lines", n, m, most, MORE_CELLS)
    if nearest is None:
        step = max((1 << 22) // len(targets), 1)
        for block in (sources[k : k + step] for k in range(0, len(sources), step)):
            yield from ("\t".join(map(str, x)) for x in measure.distances(block, targets, True))
        return
    costs, indices = measure.nearest(sources, targets, nearest)
    queries, words = ([x.replace("\t", " ") for x in side] for side in lines)
    for query, *found in zip(queries, indices, costs, strict=True):
        near = [f"{words[k]}\t{cost}" for k, cost in zip(*found, strict=True) if k >= 0]
        none_near = not near and measure.max_distance is not None
        yield from (f"{query}\t{x}" for x in near + ["\t"] * none_near)
