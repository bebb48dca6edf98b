"""Progress bars, shown only on a terminal and only for work that takes a while."""

import sys
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

from torchalign.ranks import launch

if TYPE_CHECKING:
    from tqdm import tqdm


def progress(description: str, total: int | None, unit: str) -> "tqdm[Any]":
    from tqdm import tqdm

    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        disable=True if launch().rank else None,
        delay=0.5,
        leave=False,
    )


def counted(steps: range, description: str, unit: str) -> Iterator[int]:
    """The steps, with a bar if there are several. A bar takes longer to set up than a small job."""
    if len(steps) < 2:
        yield from steps
        return
    with progress(description, len(steps), unit) as bar:
        for step in steps:
            yield step
            bar.update()


@cache
def announce(message: str) -> None:
    """Say once, and only on a terminal, why a wait is coming."""
    from tqdm import tqdm

    if on_terminal():
        tqdm.write(message, file=sys.stderr)


def on_terminal() -> bool:
    """Whether this process shows progress."""
    return not launch().rank and sys.stderr is not None and sys.stderr.isatty()
