"""Pictures. They need matplotlib, which the ``plot`` extra brings."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from torchalign.errors import InputError, examples, from_extra, warn
from torchalign.lattice.lattice import Lattice
from torchalign.terminal import visible

MAX_LABELS = 120


def plot_alignment(
    lattice: Lattice,
    source: Sequence[Any] | None = None,
    target: Sequence[Any] | None = None,
    *,
    index: int = 0,
    axes: Any = None,
) -> Any:
    """Draw one pair's best path over the probability that each two symbols are aligned.

    Args:
        lattice: a `Lattice`.
        source: the pair's source symbols, to label the rows.
        target: its target symbols, to label the columns.
        index: which pair of the batch to draw.
        axes: matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The figure.

    >>> import io, torch, torchalign as ta
    >>> lattice = ta.Lattice(2 * torch.eye(3)[None] - 1, -1, -1)
    >>> ta.plot_alignment(lattice, "cat", "cat").savefig(io.BytesIO())
    """
    if not isinstance(lattice, Lattice):
        raise TypeError(f"expected a Lattice, but got a {type(lattice).__name__}")
    n, m = lattice._size(index)
    for name, symbols, length in ("source", source, n), ("target", target, m):
        if symbols is not None and len(symbols) != length:
            raise InputError(f"the {name} has {len(symbols)} symbols, but its length is {length}")
    best = lattice.best()
    posterior = best.score.new_zeros(n, m)
    for key, marginal in lattice.marginals().moves.items():
        a, b = lattice._grid.counts[key].span
        if a and b and a <= n and b <= m:  # a long move shades every cell that it covers
            part = marginal[index, : n + 1 - a, : m + 1 - b].detach()
            for i in range(a):
                for j in range(b):
                    posterior[i : i + len(part), j : j + part.shape[1]] += part
    axes = new_axes(n, m) if axes is None else axes
    labels = (None if x is None else [visible(symbol) for symbol in x] for x in (source, target))
    heat_map(axes, posterior.cpu().numpy(), *labels, legend="probability of being aligned")
    nodes = best.nodes()[index, : best.lengths[index] + 1].cpu().numpy() - 0.5
    axes.plot(nodes[:, 1], nodes[:, 0], color="tab:orange", linewidth=2, clip_on=False)
    return axes.figure


def new_axes(rows: int, columns: int, words: bool = False) -> Any:
    """Axes in a new figure, which pyplot's global state knows nothing of."""
    figures = from_extra("matplotlib.figure", "plot", "drawing")
    longest = max(rows, columns, 1)
    cell = min(0.3, (22 if longest <= MAX_LABELS else 8) / longest)
    size = 2.4 + words + cell * columns, max(1.3 + words + cell * rows, 2.6)
    return figures.Figure(figsize=size, layout="compressed").add_subplot()


def heat_map(
    axes: Any,
    probs: Any,
    rows: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    *,
    legend: str,
    logarithmic: bool = False,
) -> None:
    """Shade a table of probabilities, with sources down the side and targets along the top."""
    norm, least = ("log", 1e-4) if logarithmic else ("linear", 0)
    image = axes.imshow(probs, cmap="Blues", norm=norm, vmin=least, vmax=1)
    axes.figure.colorbar(image, ax=axes, label=legend)
    fonts, missing = _fonts("".join([*(rows or ()), *(columns or ())]))
    for axis, name, labels in (axes.yaxis, "source", rows), (axes.xaxis, "target", columns):
        axis.set_label_text(name)
        if labels is not None and len(labels) <= MAX_LABELS:
            # Without parse_math, a label between dollar signs would be read as a formula.
            shown = [x.translate(dict.fromkeys(missing, "\u25a1")) for x in labels]
            axis.set_ticks(range(len(labels)), shown, parse_math=False, fontfamily=fonts)
    axes.tick_params(top=True, labeltop=True, bottom=False, labelbottom=False)
    axes.xaxis.set_label_position("top")
    if columns is not None and len(columns) <= MAX_LABELS:
        for label in axes.get_xticklabels():
            label.set_rotation(90 if len(label.get_text()) > 2 else 0)


def _fonts(text: str) -> tuple[list[str], set[int]]:
    """The usual font, then installed ones for the characters that it lacks, and those none has."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = {*map(ord, text)} - usual.get_charmap().keys()
    for font in font_manager.fontManager.ttflist:
        if missing and "Last Resort" not in font.name:  # which has a box for every character
            with suppress(OSError, RuntimeError):
                if has := missing & font_manager.get_font(font.fname).get_charmap().keys():
                    families, missing = [*families, font.name], missing - has
    if missing:
        warn(f"no installed font has these characters {examples(map(chr, sorted(missing)))}")
    return families, missing
