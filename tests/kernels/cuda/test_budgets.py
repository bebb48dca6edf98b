"""What the GPU's kernels may cost, counted on the simulator for sm_80."""

import random

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.kernels.cuda import counting
from tests.kernels.cuda.counting import LOSSES, SHAPES

BUDGETS = {
    "edit": [(150, 32)] * 5,
    "DTW": [(150, 32)] * 5,
    "affine": [(405, 69), (319, 57), (287, 52), (368, 65), (319, 57)],
    "local": [(327, 62), (253, 52), (227, 47), (295, 58), (253, 52)],
    "local, affine": [(425, 80), (334, 66), (300, 61), (386, 75), (334, 66)],
}
"""Instructions and bytes for each cell, at each of the shapes."""
ITERATIONS = {ta.EditModel: (400, 80), ta.IBMModel1: (150, 40)}


def assert_within(counts, instructions, size):
    assert counts.instructions <= instructions
    assert counts.bytes <= size
    assert counts.kernels
    assert all(counting.resources(x.binary)[1] == 0 for x in counts.kernels)


@pytest.mark.parametrize("index", range(len(SHAPES)), ids=map(str, SHAPES))
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "edit")) for x in LOSSES]
)
def test_a_loss_and_its_gradient(gpu, name, index):
    counts = counting.of_loss(gpu, LOSSES[name], SHAPES[index])
    assert_within(counts, *BUDGETS[name][index])
    assert counts.launches <= 5  # and one more where autograd adds to a gradient that it has
    assert counts.waits == counts.doubles == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", counting.GRIDS)
def test_the_losses_of_speech_and_of_vectors(gpu, name):
    counts = counting.of_grid(gpu, name)
    assert counts.launches <= 10
    assert counts.waits == counts.doubles == 0
    assert all(counting.resources(x.binary)[1] == 0 for x in counts.kernels)


@pytest.mark.slow
@pytest.mark.parametrize("lengths", [None, [700, 30]])
def test_memory_follows_the_band(gpu, monkeypatch, lengths):
    """Twice the length takes twice the memory, and not four times."""
    from torchalign.kernels.cuda.runtime import launch

    sizes, start = [], launch.start

    def watched(*given, **named):
        sizes.append(sum(x.nbytes for x in named.values() if isinstance(x, torch.Tensor)))
        start(*given, **named)

    def most(length):
        x, own = torch.randn(2, length, 1).to("cuda").requires_grad_(), {"source_lengths": lengths}
        for _ in range(2):
            sizes.clear()
            ta.dtw(x, x.flip(1), band=8, temperature=1.0, **own).sum().backward()
            ta.Lattice.dtw(x.detach(), x.detach().flip(1), band=8, **own).best()
        return max(sizes)

    monkeypatch.setattr(launch, "start", watched)
    assert most(1400) < 2.1 * most(700)


def test_one_long_pair_has_many_short_warps(gpu):
    """A warp for every 32 rows, with at most 100 instructions for each diagonal that it crosses."""
    for kernel in counting.of_loss(gpu, ta.soft_edit_distance, (1, 512, 512)).kernels:
        assert kernel.warps == 17
        assert kernel.longest <= 100 * (512 + 32)


def test_soft_dtw_loss_has_no_float64_and_no_wait(gpu):
    x, y = (torch.randn(4, n, 10) + 1000 for n in (40, 50))
    expected = ta.nn.SoftDTWLoss()(x.requires_grad_(), y.requires_grad_())
    inputs = [z.detach().to("cuda").requires_grad_() for z in (x, y)]
    for _ in range(2):
        gpu.reset()
        found = ta.nn.SoftDTWLoss()(*inputs)
        gradients = torch.autograd.grad(found, inputs)
    assert gpu.doubles == gpu.waits.total() == gpu.uploads.total() == 0
    assert len(gpu.kernels) == 5
    assert_close(found.cpu(), expected)
    expected = torch.autograd.grad(expected, (x, y))
    assert_close([z.cpu() for z in gradients], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ITERATIONS)
def test_an_iteration_on_made_up_pairs(gpu, kind):
    draw = random.Random(0)
    symbols, lengths = ("abcdefghij", (6, 13)) if kind is ta.EditModel else (range(200), (9, 25))
    sides = [[*map(str, draw.choices(symbols, k=draw.randint(*lengths)))] for _ in range(1600)]
    counts = counting.of_iteration(gpu, kind, list(zip(sides[::2], sides[1::2], strict=True)))
    assert_within(counts, *ITERATIONS[kind])
    assert counts.waits == 1
    assert counts.doubles < 0.1 * counts.instructions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "read", "first"),
    [(ta.EditModel, counting.typos, 4000), (ta.IBMModel1, counting.hansards, 2000)],
)
def test_training_on_real_corpora(gpu, data, kind, read, first):
    pairs = read(data)
    assert_within(counting.of_iteration(gpu, kind, pairs[:first]), *ITERATIONS[kind])
    found, expected = kind().to("cuda").fit(pairs, 3).to("cpu"), kind().fit(pairs, 3)
    assert found.history == pytest.approx(expected.history, rel=1e-6)
    assert_close(found.table, expected.table, rtol=1e-4, atol=1e-9)
