"""Times a device's own back end against the reference and against plain torch, on the same work."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchalign import kernels
from torchalign.lattice.chain import Chain
from torchalign.lattice.lattice import Lattice
from torchalign.lattice.soft import soft_dtw, soft_edit_distance
from torchalign.lattice.warping import dtw
from torchalign.models.chunks import ChunkModel
from torchalign.models.edit import EditModel
from torchalign.models.translation.aligner import WordAligner
from torchalign.models.translation.model1 import IBMModel1

SHAPES = (256, 32, 32), (32, 100, 77), (16, 128, 128), (2, 512, 512)
"""Between them they reach each layout of the GPU's sweep."""
PAIRS, TAGS = 20_000, 17
MODELS = (EditModel, 26, 12), (ChunkModel, 26, 12), (IBMModel1, 2000, 30), (WordAligner, 2000, 30)
"""Each with the symbols of its pairs, and their greatest length."""
SECONDS = 0.3
"""How long a task is repeated for."""


class Work(NamedTuple):
    name: str
    ours: Callable[[], Tensor]
    plain: Callable[[], Tensor] | None = None
    """The same in torch alone, as someone without this library would write it."""


class Timing(NamedTuple):
    seconds: list[float | None]
    """Of the back end, the reference and plain torch."""
    difference: float
    """The most by which the others' results differ, as a share of the largest entry."""


def compare(work: Work) -> Timing:
    own = fastest(work.ours)
    with kernels.backend("reference"):
        others = [fastest(task) for task in (work.ours, work.plain) if task]
    differences = [(x - own[1]).abs().max() / x.abs().max() for _, x in others]
    seconds: list[float | None] = [own[0], *(x for x, _ in others), None]
    return Timing(seconds[:3], float(torch.stack(differences).max()))


def fastest(task: Callable[[], Tensor]) -> tuple[float, Tensor]:
    """The least time after a first call, which may compile, and the result on the CPU."""
    result, times = task().cpu(), list[float]()
    while not times or sum(times) < SECONDS:
        start = time.perf_counter()
        task().flatten()[0].item()  # waits for the device
        times.append(time.perf_counter() - start)
    return min(times), result


def gradient(loss: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    return torch.autograd.grad(loss(*inputs).sum(), inputs)[0]


def random(shape: tuple[int, ...], device: torch.device) -> Tensor:
    values = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return values.to(device).requires_grad_()


def works(device: torch.device) -> Iterator[Work]:
    losses: dict[str, tuple[Any, Any]] = {
        "soft edit distance": (soft_edit_distance, partial(_by_autograd, warping=False)),
        "soft-DTW": (soft_dtw, partial(_by_autograd, warping=True)),
        "local affine": (
            lambda x: Lattice(x, -1, -1, mode="local", gap_start=-2).log_partition(),
            None,
        ),
    }
    for name, (ours, plain) in losses.items():
        for shape in SHAPES:
            cost, label = random(shape, device), f"{name}, {' x '.join(map(str, shape))}"
            yield Work(
                label, partial(gradient, ours, cost), plain and partial(gradient, plain, cost)
            )
    batch, height, width = SHAPES[1]
    scores = random(SHAPES[1], device).detach()
    yield Work("best paths", lambda: Lattice(scores, -1, -1).best().score)
    x, y = random((batch, height, 80), device), random((batch, width + 1, 80), device)
    yield Work(
        "soft-DTW of vectors",
        partial(gradient, partial(dtw, temperature=1.0), x, y),
        partial(gradient, lambda x, y: soft_dtw(torch.cdist(x, y).square()), x, y),
    )
    start, transition = (random(x, device).detach() for x in ((TAGS,), (TAGS, TAGS)))
    yield Work(
        f"chain of {TAGS} states",
        partial(
            gradient,
            lambda x: Chain(start, transition, x).log_partition(),
            random((batch, height, TAGS), device),
        ),
    )
    for kind, symbols, longest in MODELS:
        draw = np.random.default_rng(0)
        lengths = draw.integers(1, longest, (PAIRS, 2))
        pairs = [[(draw.zipf(1.3, n) % symbols).astype(str).tolist() for n in x] for x in lengths]
        yield Work(f"{kind.__name__}, 5 iterations", partial(_train, kind, pairs, device))


def _train(kind: Any, pairs: list[Any], device: torch.device) -> Tensor:
    model = kind([(1, 1), (1, 0), (0, 1), (2, 1)]) if kind is ChunkModel else kind()
    return torch.tensor(model.to(device).fit(pairs, 5, tolerance=0).history, device="cpu")


def _by_autograd(cost: Tensor, warping: bool) -> Tensor:
    """Soft-DTW, or soft edit distance with gaps of 1, an anti-diagonal at a time."""
    (batch, n, m), far = cost.shape, math.sqrt(torch.finfo(cost.dtype).max)
    # Row i moves right by i, which makes each anti-diagonal a column.
    skewed = torch.nn.functional.pad(cost, (1, n + 1, 1, 0), value=far).flatten(1)
    diagonals = skewed[:, : (n + 1) * (n + m + 1)].view(batch, n + 1, -1).unbind(2)
    before, last = (cost.new_full((batch, n + 1), far) for _ in range(2))
    last[:, 0] = 0
    for here in diagonals[1:]:
        corner, above = (torch.nn.functional.pad(x, (1, -1), value=far) for x in (before, last))
        gap = here if warping else 1
        terms = torch.stack([corner + here, above + gap, last + gap])
        before, last = last, -(-terms).logsumexp(0)
    return last[:, n]
