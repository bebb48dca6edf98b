"""The simulator must find the faults that it is there to find, and count truly."""

import pytest
import torch

from tests.gpusim.instructions import translate
from tests.gpusim.ptx import Kernel

triton, tl = pytest.importorskip("triton"), pytest.importorskip("triton.language")


@triton.jit(do_not_specialize=["count"])
def double(x, y, count: tl.int32):
    i = tl.program_id(0) * 32 + tl.arange(0, 32)
    tl.store(y + i, 2 * tl.load(x + i, i < count), i < count)


@triton.jit
def arrive(counter, order):
    tl.store(order + tl.atomic_add(counter, 1), tl.program_id(0))


@triton.jit
def wait_for_ever(flag):
    while tl.atomic_add(flag, 0) == 0:
        pass


def test_values_and_counts(simulator):
    x, y = torch.rand(70), torch.zeros(70)
    double[3,](x, y, 70, num_warps=1)
    (record,) = simulator.records
    assert torch.equal(y, 2 * x)
    assert (record.warps, record.loaded, record.stored, record.sectors) == (3, 280, 280, 18)
    assert record.instructions == 3 * record.longest
    assert record.longest == len(
        [x for x in Kernel(record.binary.asm["ptx"]).statements if not isinstance(x, str)]
    )


def test_an_access_outside_a_tensor(simulator):
    with pytest.raises(RuntimeError, match="outside the kernel's tensors"):
        double[3,](torch.rand(70), torch.zeros(70), 71, num_warps=1)


def test_blocks_start_in_another_order_each_time(simulator):
    orders = torch.zeros(4, 20, dtype=torch.int32)
    for order in orders:
        arrive[20,](torch.zeros(1, dtype=torch.int32), order, num_warps=1)
    assert (orders.sort().values == torch.arange(20)).all()
    assert len(orders.unique(dim=0)) == 4


def test_a_deadlock(simulator):
    with pytest.raises(RuntimeError, match="no block makes progress"):
        wait_for_ever[1,](torch.zeros(1, dtype=torch.int32), num_warps=1)


def test_an_unknown_instruction():
    with pytest.raises(NotImplementedError, match=r"mma\.sync"):
        translate(Kernel(".entry k(.param .u64 p) {\nmma.sync.f32 %r1, %r2;\n}"))


def test_the_device_counts_operations_and_waits(gpu):
    x = torch.ones(100).to("cuda")
    assert gpu.uploads.total() == 1
    gpu.reset()
    y = x + x
    assert (gpu.launches, gpu.bytes, gpu.waits.total()) == (1, 1200, 0)
    assert y.sum().item() == 200
    assert gpu.waits.total() == 1
    assert torch.empty(3, device="cuda").isnan().all()
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(100)
