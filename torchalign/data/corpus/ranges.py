"""Indices into arrays that hold many sequences end to end."""

import numpy as np
from numpy.typing import NDArray


def ranges(starts: NDArray | int, sizes: NDArray) -> NDArray:
    """So many consecutive numbers from each start, end to end.

    >>> ranges(np.array([7, 0]), np.array([2, 3])).tolist()
    [7, 8, 0, 1, 2]
    """
    return (starts - sizes.cumsum() + sizes).repeat(sizes) + np.arange(sizes.sum())
