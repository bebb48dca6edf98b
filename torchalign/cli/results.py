"""Reading new text a block at a time, and writing a line for each of its lines."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torchalign.cli import options
from torchalign.data.io.limits import Limits
from torchalign.ranks import launch


def stream(
    model: Any, data: str, target: str | None, given: dict[str, Any], texts: bool = False
) -> Iterator[Any]:
    """Takes the limits out of the options given."""
    from torchalign.data.corpus.reading import stream_corpus

    limits = Limits(*(given.pop(name) for name in ("max_line", "max_cells", "skip_bad_lines")))
    units = model.source_units, model.target_units
    return stream_corpus(data, target, units, limits, launch().ranks > 1, texts)


@contextmanager
def in_order(path: str | None) -> Iterator[Callable[..., None]]:
    """A function that takes this rank's lines of a block, and the number of its first pair."""
    from torchalign.process_group import ProcessGroup

    with options.writing(path) as write:
        yield lambda lines, first=0: write(ProcessGroup(*launch()).lines(lines, first))


def scores(values: Any) -> Iterator[str]:
    return (f"{value:.6f}" for value in values.tolist())
