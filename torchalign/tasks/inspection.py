"""What a model has learned, as text and as a picture."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from torchalign.errors import InputError, choose, suggestion
from torchalign.lattice.alignment import visible
from torchalign.lattice.plot import heat_map, new_axes
from torchalign.models.base import Model, PairModel
from torchalign.models.decoding.speller import Speller
from torchalign.models.edit import EditModel
from torchalign.models.markov.hmm import HMM
from torchalign.models.markov.tagger import Tagger
from torchalign.models.translation.aligner import WordAligner
from torchalign.tasks.pictures import check_picture, save_figure

OVERVIEW_SYMBOLS = 30


def describe(model: Model, symbols: Sequence[str], top: int) -> Iterator[str]:
    """Lines with the top entries of some source symbols or, given none, an overview."""
    if not symbols:
        yield f"kind: {model.kind}"
        unused = model._settings.unused if isinstance(model, WordAligner) else set()
        yield from (f"{name}: {x}" for name, x in model.settings.items() if name not in unused)
    if isinstance(model, Speller):
        yield from _mistakes(model, symbols, top)
        return
    if isinstance(model, HMM):
        yield from _states(model, symbols, top)
        return
    if isinstance(model, Tagger):
        yield from [] if symbols else ["tags: " + " ".join(model.tags)]
        yield from ("\t".join([visible(x), *_entries(model.top(x, top))]) for x in symbols)
        return
    if not isinstance(model, PairModel):
        if symbols:
            raise InputError(f"a model of the kind {model.kind} has no table of symbols to show")
        return
    if not symbols:
        yield f"source symbols: {len(model.source_symbols) - 1}"
        yield f"target symbols: {len(model.target_symbols) - 1}"
        if isinstance(model, WordAligner):
            yield "\niteration\tstage\tperplexity\tentries"
            for k, (stage, perplexity, size) in enumerate(model.iterations, 1):
                yield f"{k}\t{stage}\t{perplexity:.5g}\t{size}"
        else:
            yield from _perplexities(model)
        yield ""
        if len(model.source_symbols) > OVERVIEW_SYMBOLS:
            yield "The commonest source symbols; name others to see them:"
    for symbol in _chosen(model, symbols):
        entries = (f"{_label(model, x)} {prob:.4f}" for x, prob in model.top(symbol, top))
        yield "\t".join([_label(model, symbol), *entries, *_fertilities(model, symbol)])


def draw(model: Model, symbols: Sequence[str], top: int, path: str) -> None:
    """Draw the entries that `describe` lists, in the format that the path's ending names."""
    check_picture(path)
    if isinstance(model, HMM):
        names = [*map(visible, model.states)]
        axes = new_axes(len(names), len(names))
        heat_map(
            axes,
            model.transition.tolist(),
            names,
            names,
            legend="P(column | row)",
            logarithmic=True,
        )
        save_figure(axes.figure, path)
        return
    if not isinstance(model, PairModel):
        raise InputError(f"a model of the kind {model.kind} has no table to draw")
    rows = _chosen(model, symbols)
    columns = list(dict.fromkeys(x for row in rows for x, _ in model.top(row, top)))
    if isinstance(model, EditModel):
        columns.sort()
    probs = [[model.prob(column, given=row) for column in columns] for row in rows]
    axes = new_axes(len(rows), len(columns))
    labels = ([_label(model, x) for x in side] for side in (rows, columns))
    heat_map(axes, probs, *labels, legend="P(target | source)", logarithmic=True)
    save_figure(axes.figure, path)


def _mistakes(model: Speller, symbols: Sequence[str], top: int) -> Iterator[str]:
    if not symbols:
        words = model.lexicon
        yield f"words: {len(words)}\n\nWhat is typed for the commonest letters:"
        symbols = sorted(
            x for x, _ in Counter("".join(words).lower()).most_common(OVERVIEW_SYMBOLS)
        )
    for symbol in symbols:
        found = model.top("" if symbol == "<eps>" else symbol, top)
        yield "\t".join([visible(symbol), *(f"{visible(x) or '<eps>'} {p:.2g}" for x, p in found)])


def _states(model: HMM, states: Sequence[str], top: int) -> Iterator[str]:
    def likeliest(probs: Any, names: Sequence[str]) -> list[str]:
        order = probs.argsort(descending=True, stable=True)[:top].tolist()
        return _entries([(names[k], float(probs[k])) for k in order if probs[k] > 0])

    if not states:
        yield f"symbols: {len(model.symbols)}"
        yield from _perplexities(model)
        yield "\t".join(["\nstarts in", *likeliest(model.start, model.states)])
    for state in states or model.states:
        k = model.states.index(choose("state", state, model.states))
        yield "\t".join(
            [f"{visible(state)} goes to", *likeliest(model.transition[k], model.states)]
        )
        yield "\t".join([f"{visible(state)} emits", *likeliest(model.emission[k], model.symbols)])


def _perplexities(model: Model) -> Iterator[str]:
    if model.history:
        yield "perplexity by iteration: " + " ".join(f"{x:.5g}" for x in model.perplexities)


def _fertilities(model: PairModel, word: str) -> list[str]:
    """Those of a probability that shows, if the model has any."""
    if not isinstance(model, WordAligner) or "forward_fertilities" not in model._parameters:
        return []
    if not word:
        return [f"| follows a word: {float(model._parameters['forward_insertion']):.4f}"]
    probs = enumerate(model.fertilities(word).tolist())
    return ["| fertility " + ", ".join(f"{k}: {p:.2f}" for k, p in probs if p >= 0.005)]


def _entries(ranked: list[tuple[str, float]]) -> list[str]:
    return [f"{visible(x)} {prob:.4f}" for x, prob in ranked]


def _chosen(model: PairModel, symbols: Sequence[str]) -> list[str]:
    """The symbols asked for, or else the commonest."""
    if not symbols:
        order = model.source_counts.argsort(descending=True, stable=True)[:OVERVIEW_SYMBOLS]
        common = [model.source_symbols[k] for k in order.tolist()]
        common = [symbol for symbol in common if model.top(symbol, 1)]
        return sorted(common) if isinstance(model, EditModel) else common
    labelled = {_label(model, x): x for x in model.source_symbols}
    known = labelled | {x: x for x in model.source_symbols}
    known |= {
        x: x for x in symbols if x not in known and model.kind == "chunks" and model.top(x, 1)
    }
    for symbol in symbols:
        if symbol not in known:
            hint = suggestion(symbol, labelled)
            raise InputError(f"the model has no source symbol {symbol!r}. {hint}".strip())
    return [known[symbol] for symbol in symbols]


def _label(model: PairModel, symbol: str) -> str:
    return visible(symbol) or ("<eps>" if model.kind in ("edit", "chunks") else "<null>")
