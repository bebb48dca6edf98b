"""Bytes that the Triton sweep loads and stores for each cell, counted under the interpreter."""

import os
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import measuring

os.environ["TRITON_INTERPRET"] = "1"

import torch
from triton.runtime.interpreter import interpreter_builder as builder

import torchalign as ta
from torchalign.kernels.cuda import launch

LOSSES: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "edit": ta.soft_edit_distance,
    "DTW": ta.soft_dtw,
    "affine": lambda x: ta.Lattice(x, -1, -1, gap_start=-2).log_partition(),
    "local": lambda x: ta.Lattice(x, -1, -1, mode="local").log_partition(),
    "local, affine": lambda x: ta.Lattice(x, -1, -1, mode="local", gap_start=-2).log_partition(),
}
SHAPES = (4, 32, 32), (1, 255, 255)


def traffic(loss: Callable[[torch.Tensor], torch.Tensor], cost: torch.Tensor) -> list[float]:
    """Bytes for each cell, by launch."""
    moved: Counter[int] = Counter()
    load, store, start = builder.create_masked_load, builder.create_masked_store, launch.start

    def count(pointers: Any, mask: Any) -> None:
        moved[len(moved) - 1] += mask.data.sum() * pointers.get_element_ty().primitive_bitwidth // 8

    def started(*arguments: Any, **named: Any) -> None:
        moved[len(moved)] = 0
        start(*arguments, **named)

    with (
        mock.patch.object(builder, "create_masked_load", lambda *x: count(*x[:2]) or load(*x)),
        mock.patch.object(builder, "create_masked_store", lambda *x: count(*x[:3:2]) or store(*x)),
        mock.patch.object(launch, "start", started),
        ta.backend("cuda"),
    ):
        loss(cost)
    return [count / cost.numel() for count in moved.values()]


if __name__ == "__main__":
    measuring.table("bytes per cell, forward + backward", *map(str, SHAPES))
    for name, loss in LOSSES.items():
        found = [traffic(loss, torch.rand(shape, requires_grad=True)) for shape in SHAPES]
        measuring.row(name, *(" + ".join(f"{x:.0f}" for x in launches) for launches in found))
