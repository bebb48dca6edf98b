"""Progress bars, shown only on a terminal and only for work that takes a while."""

from typing import Any

from tqdm import tqdm


def progress(description: str, total: int | None, unit: str) -> "tqdm[Any]":
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        disable=None,
        delay=0.5,
        leave=False,
    )
