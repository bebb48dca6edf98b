"""Peak memory of a loss and its gradient beyond the input, on one thread. Needs Linux."""

import multiprocessing
import re
from pathlib import Path

import measuring

measuring.one_thread()


def status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def extra(name: str, shape: tuple[int, int, int], device: str) -> float:
    """The growth of the resident set or the GPU memory, as a multiple of the input's size."""
    import ctypes

    import torch
    from pysdtw.sdtw_cpu import SoftDTWcpu

    import torchalign as ta

    def step(cost: torch.Tensor) -> None:
        if name == "no gradient":
            ta.soft_edit_distance(cost.detach())
        elif name == "soft_edit_distance":
            ta.soft_edit_distance(cost).sum().backward()
        else:
            lengths = torch.tensor(cost.shape[1:]).repeat(len(cost), 1)
            SoftDTWcpu.apply(cost, lengths, 1.0, 0).sum().backward()

    device = "cpu" if name == "pysdtw" else device
    step(torch.rand(2, 8, 8, device=device, requires_grad=True))  # loads the kernels
    cost = torch.rand(shape, device=device, requires_grad=True)
    if cost.is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        step(cost)
        return (torch.cuda.max_memory_allocated(device) - before) / cost.nbytes
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused, and go uncounted
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    step(cost)
    return (status("VmHWM") - before) / cost.nbytes


if __name__ == "__main__":
    names = "soft_edit_distance", "no gradient", "pysdtw"
    measuring.table("extra memory / input", *names)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for shape in [*measuring.SHAPES, (4, 2000, 2000), (1, 4000, 4000)]:
            found = [pool.apply(extra, (name, shape, measuring.device())) for name in names]
            measuring.row(shape, *(f"{x:.2f}" for x in found))
