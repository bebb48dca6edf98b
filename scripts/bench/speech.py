"""CTC, transducers, monotonic search, DTW and CRFs on one thread, each against its usual tool.

Two peers need much that they do not use here. Install them with
``pip install --no-deps ctc-forced-aligner==1.0.2 monotonic-alignment-search==0.2.1``.
"""

import importlib.util
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import measuring

measuring.one_thread()

import numpy as np
import torch
import torchcrf
from dtaidistance import dtw
from monotonic_alignment_search import maximum_path
from torch.autograd import grad
from torch.testing import assert_close

import torchalign as ta

MEMORY = {
    "nothing but the imports and the kernels": "",
    "`forced_align`, 90,000 frames × 25,000 labels": (
        "x = torch.randn(1, 90000, 32).log_softmax(2)\n"
        "ta.forced_align(x, torch.randint(1, 32, (1, 25000)))"
    ),
    **{
        f"`SoftDTWLoss(band=100)`, {n:,} frames, D = 80": (
            f"ta.nn.SoftDTWLoss(band=100)(*torch.randn(2, 1, {n}, 80).requires_grad_()).backward()"
        )
        for n in (10_000, 20_000)
    },
}
WARM = """import torch, torchalign as ta; torch.set_num_threads(1)
ta.forced_align(torch.zeros(1, 900, 3), torch.ones(1, 200).long())
ta.nn.SoftDTWLoss(band=1)(*torch.randn(2, 1, 9, 80).requires_grad_()).backward()
"""


def compare(work: str, peer: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> None:
    times = measuring.race({"ours": ours, "theirs": theirs}, 9)
    ratio = times["theirs"] / times["ours"]
    measuring.row(work, peer, *(f"{1e3 * x:.3g}" for x in times.values()), f"{ratio:.1f}×")


def own(*tensors: torch.Tensor) -> list[torch.Tensor]:
    return [x.detach().to(measuring.device()).requires_grad_(x.requires_grad) for x in tensors]


def ctc(classes: int) -> None:
    logits = torch.randn(32, 500, classes, requires_grad=True)
    given = torch.randint(1, classes, (32, 100)), torch.full((32,), 500), torch.full((32,), 100)
    first = logits.detach().transpose(0, 1).contiguous().requires_grad_()  # as torch likes it
    x, *rest = own(logits, *given)

    def ours() -> Any:
        return grad(ta.nn.CTCLoss()(x.log_softmax(2), *rest), x)[0]

    def theirs() -> Any:
        return grad(torch.nn.functional.ctc_loss(first.log_softmax(2), *given), first)[0]

    assert_close(ours().cpu() / 100, theirs().transpose(0, 1), rtol=0, atol=2e-6)
    compare(f"CTC, 32 × 500 × 100, V = {classes:,}", "`ctc_loss`", ours, theirs)


def forced(batch: int, frames: int, labels: int) -> None:
    spec = importlib.util.find_spec("ctc_forced_aligner")
    align = runpy.run_path(str(Path(spec.origin).with_name("ctc_aligner.py")))["align_sequences"]
    table, targets = (
        torch.randn(batch, frames, 32).log_softmax(2),
        torch.randint(1, 32, (batch, labels)),
    )
    given = own(table, targets)

    def theirs() -> Any:  # it aligns one at a time
        return [
            align(x[None], y[None], 0)[0]
            for x, y in zip(table.numpy(), targets.numpy(), strict=True)
        ]

    path = torch.from_numpy(np.concatenate(theirs()))[..., None]
    assert_close(ta.forced_align(*given).score.cpu(), table.gather(2, path).sum((1, 2)))
    work = f"forced alignment, {batch} × {frames:,} × {labels:,}"
    compare(work, "ctc-forced-aligner", lambda: ta.forced_align(*given), theirs)


def transducer() -> None:
    logits, upstream = torch.randn(2, 8, 200, 51, 128)
    x, targets = own(logits.requires_grad_(), torch.randint(1, 128, (8, 50)))
    compare(
        "RNN-T, 8 × 200 × 50, V = 128",
        "`log_softmax` alone",
        lambda: grad(ta.nn.RNNTLoss()(x, targets), x),
        lambda: grad(logits.log_softmax(3), logits, upstream),
    )


def monotonic() -> None:
    scores, mask = torch.randn(32, 100, 500), torch.ones(32, 100, 500)
    (x,) = own(scores.mT.contiguous())
    work, theirs = "monotonic search, 32 × 500 × 100", lambda: maximum_path(scores, mask)
    hard = ta.Lattice.monotonic(x, temperature=0).marginals().pair.cpu()
    assert_close((hard.mT * scores).sum((1, 2)), (theirs() * scores).sum((1, 2)))
    peer = "monotonic-alignment-search"
    compare(f"{work}, `best`", peer, lambda: ta.Lattice.monotonic(x).best(), theirs)
    compare(f"{work}, as a matrix", peer, ta.Lattice.monotonic(x, temperature=0).marginals, theirs)


def warping(band: int | None) -> None:
    series = torch.randn(2, 4000, dtype=torch.float64)
    x, y = own(*series[:, None, :, None])

    def theirs() -> Any:
        return dtw.distance_fast(*series.numpy(), window=band and band + 1, use_pruning=False)

    assert_close(ta.dtw(x, y, band=band).item(), theirs() ** 2)
    work = f"DTW, 4,000², {f'band {band}' if band else 'no band'}"
    compare(work, "dtaidistance", lambda: ta.dtw(x, y, band=band), theirs)


def soft_warping(temperature: float) -> None:
    """The peer builds the table of distances first, by matrix products in float32."""
    sides = [torch.randn(32, 256, 80, requires_grad=True) for _ in range(2)]
    x, y = own(*sides)

    def theirs() -> Any:
        return grad(
            ta.soft_dtw(torch.cdist(*sides).square(), temperature=temperature).mean(), sides
        )

    work, loss = f"`SoftDTWLoss`, 32 × 256², D = 80, T = {temperature}", ta.nn.SoftDTWLoss
    compare(
        work,
        "`soft_dtw` of `cdist`",
        lambda: grad(loss(temperature=temperature)(x, y), (x, y)),
        theirs,
    )


def crf(batch: int, steps: int, tags: int) -> None:
    peer, mine = torchcrf.CRF(tags, batch_first=True), ta.nn.CRF(tags)
    tables = peer.start_transitions, peer.transitions, peer.end_transitions
    mine.load_state_dict(dict(zip(("start", "transition", "end"), tables, strict=True)))
    mine.to(measuring.device())
    emissions, labels = (
        torch.randn(batch, steps, tags).requires_grad_(),
        torch.randint(tags, (batch, steps)),
    )
    mask = torch.ones(batch, steps, dtype=torch.bool)
    x, y, real = own(emissions, labels, mask)

    def ours() -> Any:
        return grad(mine(x, y, mask=real), [x, *mine.parameters()])

    def theirs() -> Any:
        return grad(-peer(emissions, labels, mask, "mean"), [emissions, *tables])

    assert_close([z.cpu() for z in ours()], theirs(), rtol=1e-3, atol=1e-3)
    compare(f"CRF, {batch} × {steps}, {tags} tags", "pytorch-crf", ours, theirs)


if __name__ == "__main__":
    # These come first, since a child's peak counts what its parent held.
    measuring.table("A whole process", "Seconds", "Peak MB")
    for name, code in MEMORY.items():
        usage = measuring.process("-c", WARM + code)
        measuring.row(name, f"{usage.seconds:.1f}", f"{usage.megabytes:.0f}")
    torch.manual_seed(0)
    measuring.table("Work", "Peer", "Our ms", "Its ms", "Ratio")
    for task, *cases in [
        (ctc, [32], [1000]),
        (forced, [32, 500, 100], [1, 5000, 1000]),
        (transducer, []),
        (monotonic, []),
        (warping, [100], [None]),
        (soft_warping, [1], [300]),
        (crf, [32, 100, 17], [32, 100, 64], [1, 5, 3]),
    ]:
        for case in cases:
            task(*case)
