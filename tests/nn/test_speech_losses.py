"""CTC and transducer losses, forced alignment and DTW, at sizes too large to enumerate."""

import math
from itertools import groupby

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchalign as ta
from tests.lattice.definitions import METRICS, padded
from torchalign.kernels.cpu.lattice import viterbi
from torchalign.kernels.reference import softmax

N, M = [70, 41, 9, 30, 0, 5], [33, 20, 0, 2, 0, 5]


def batch(blank=0, classes=6):
    targets = (blank + torch.randint(1, classes, (6, 33))) % classes
    targets[5, :5] = targets[5, 0]  # five repeats need nine frames
    return torch.randn(6, 70, classes, dtype=torch.float64), padded(targets, M, value=-100)


def with_gradient(function, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    value = function(*inputs)
    weights = torch.arange(1, value.numel() + 1).view(value.shape).to(value.dtype)
    return value, *torch.autograd.grad(value, inputs, weights)


@pytest.mark.parametrize("blank", [0, 2, -1])
def test_ctc_is_torchs(backend, blank):
    logits, targets = batch(blank)
    loss = ta.nn.CTCLoss(blank, "none", zero_infinity=True)

    def theirs(x):
        frames = x.log_softmax(2).transpose(0, 1)
        return functional.ctc_loss(frames, targets.clamp(min=0), N, M, blank % 6, "none", True)

    def ours(x):  # frames first in memory, as torch's users have them
        return loss(x.transpose(0, 1).contiguous().log_softmax(2).transpose(0, 1), targets, N)

    assert_close(with_gradient(ours, logits), with_gradient(theirs, logits))
    assert ta.nn.CTCLoss(blank, "none")(logits, targets, N, M)[5] == math.inf


@pytest.mark.parametrize("loss", [ta.nn.CTCLoss, ta.nn.RNNTLoss])
def test_wrong_targets_are_named(loss):
    x = torch.zeros((1, 4, 3) if loss is ta.nn.CTCLoss else (1, 4, 3, 3))
    for targets, message in [
        ([[1, 0]], r"targets\[0, 1\] is 0, the blank"),
        ([[1, 3]], r"targets\[0, 1\] is 3, but ids lie between 0 and 2"),
        ([[-100, 1]], r"targets\[0, 0\] is -100"),
        ([1, 2], "targets must have the shape"),
        ([[1, 2]] * 4, "The batch is the first axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            loss()(x, torch.tensor(targets))
    with pytest.raises(ValueError, match="blank is 3"):
        loss(blank=3)(x, torch.tensor([[1, 2]]))


@pytest.mark.slow
@pytest.mark.parametrize("loss", [ta.nn.CTCLoss, ta.nn.RNNTLoss])
def test_a_wrong_target_on_a_gpu_is_nan(gpu, loss):
    x = torch.zeros((4, 4, 3) if loss is ta.nn.CTCLoss else (4, 4, 3, 3)).to("cuda")
    targets = torch.tensor([[1, 0], [7, 1], [-100, 1], [1, -100]]).to("cuda")
    assert loss(reduction="none")(x, targets).cpu().isnan().tolist() == [True, True, True, False]


def transducer_by_autograd(logits, targets):
    logs = logits.log_softmax(2)
    row = functional.pad(logs[0, range(len(targets)), targets].cumsum(0), (1, 0))
    for t in range(1, len(logs)):
        written = functional.pad(logs[t, range(len(targets)), targets].cumsum(0), (1, 0))
        row = written + (row + logs[t - 1, :, 0] - written).logcumsumexp(0)
    return -row[-1] - logs[-1, -1, 0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_the_transducer_loss_a_part_at_a_time(backend, monkeypatch, dtype):
    monkeypatch.setitem(softmax.PART, True, 3000)
    n, m, targets = [37, 9, 1], [11, 0, 4], torch.randint(1, 140, (3, 11))
    logits = padded(torch.randn(3, 37, 12, 141).to(dtype), n, [x + 1 for x in m])[..., :140]

    def expected(x):
        own = [(x[b, : n[b], : m[b] + 1].double(), targets[b, : m[b]]) for b in range(3)]
        return torch.stack([transducer_by_autograd(*pair) for pair in own])

    found = with_gradient(lambda x: ta.nn.RNNTLoss(reduction="none")(x, targets, n, m), logits)
    value, gradient = with_gradient(expected, logits)
    assert_close(found, (value.to(softmax.precision(logits)), gradient))


@pytest.mark.parametrize("loss", [ta.nn.RNNTLoss, ta.nn.NeuralEditLoss, ta.nn.SoftEditDistanceLoss])
def test_the_gradient_is_the_only_copy_of_the_logits(loss, threads):
    threads(1)
    shape = (2, 500, 2001) if loss is ta.nn.SoftEditDistanceLoss else (2, 50, 11, 2001)
    logits, targets = torch.randn(shape, requires_grad=True), torch.randint(1, 9, (2, 10))
    with torch.profiler.profile(profile_memory=True) as profile:
        loss()(logits, targets, [40, 30], [10, 3]).backward()
    large = [x for x in profile.events() if x.self_cpu_memory_usage > logits.nbytes / 4]
    assert [x.self_cpu_memory_usage for x in large] == [logits.nbytes]


@pytest.mark.parametrize("kind", ["ctc", "monotonic", "long steps"])
def test_best_paths_by_rows_are_those_of_the_general_sweep(monkeypatch, kind):
    monkeypatch.setattr(viterbi, "FEWEST_CELLS", 0)
    targets, lengths = batch()[1], {"source_lengths": N, "target_lengths": M}
    x = torch.randint(-3, 1, (6, 70, 33)).float()  # with many ties
    x[torch.rand(x.shape) < 0.02] = -math.inf
    lattice = {
        "ctc": ta.Lattice.ctc(x, targets, **lengths),
        "monotonic": ta.Lattice.monotonic(x, **lengths),
        "long steps": ta.Lattice.from_moves({(1, 1): x, (1, 3): x[..., 2:], (1, 0): -1}, **lengths),
    }[kind]
    found = lattice.best()
    monkeypatch.setattr(viterbi, "suits", lambda _: False)
    assert_close(found, lattice.best(), rtol=0, atol=0)


def test_forced_alignment_gives_each_labels_frames(backend):
    logits, targets = batch(blank=2)
    log_probs = padded(logits.log_softmax(2), N)
    with pytest.warns(ta.TorchalignWarning, match=r"do not fit.*5"):
        found = ta.forced_align(log_probs, targets, source_lengths=N, blank=2)
    hard = ta.Lattice.ctc(log_probs, targets, source_lengths=N, blank=2, temperature=0)
    assert_close(found.score, hard.log_partition())
    assert (found.spans[5] == -1).all() and (found.labels[5] == -1).all()
    for b in range(5):
        frames = found.labels[b, : N[b]]
        logs = log_probs[b, range(N[b]), frames]
        assert_close(logs.sum(), found.score[b])
        runs = [[*x] for label, x in groupby(range(N[b]), frames.__getitem__) if label != 2]
        assert [frames[x[0]] for x in runs] == targets[b, : M[b]].tolist()
        spans = [[x[0], x[-1] + 1] for x in runs]
        assert found.spans[b].tolist() == spans + [[-1, -1]] * (33 - M[b])
        means = [logs[x].exp().mean().item() for x in runs]
        assert found.confidence[b].tolist() == pytest.approx(means + [0] * (33 - M[b]))
        assert (found.labels[b, N[b] :] == -1).all()


@pytest.mark.parametrize("wildcard", [5, 99])
def test_a_wildcard_takes_the_speech_that_the_transcript_lacks(wildcard):
    spoken = torch.tensor([[0, 1, 1, 0, 3, 4, 3, 0, 2, 2, 0]])
    log_probs = (8 * torch.eye(5)[spoken]).log_softmax(2)
    found = ta.forced_align(log_probs, torch.tensor([[1, wildcard, 2]]), wildcard=wildcard)
    assert found.spans.tolist() == [[[1, 3], [4, 7], [8, 10]]]
    assert found.labels[0, 4:7].tolist() == [wildcard] * 3
    with pytest.raises(ValueError, match=r"targets\[0, 1\] is 6, but ids lie between 0 and 4"):
        ta.forced_align(log_probs, torch.tensor([[wildcard, 6]]), wildcard=wildcard)


@pytest.mark.parametrize("band", [None, 3, [2, 9, 1, 70, 0]])
@pytest.mark.parametrize(("metric", "temperature"), [*zip(METRICS, [0.5, 0, 0.5, 0], strict=True)])
def test_dtw_is_soft_dtw_of_the_distances(backend, metric, band, temperature):
    n, m = [75, 40, 3, 75, 20], [66, 66, 60, 4, 20]
    x, y = (torch.randn(5, k, 3, dtype=torch.float64) for k in (75, 66))
    options = {"source_lengths": n, "target_lengths": m, "band": band, "temperature": temperature}

    def dense(x, y):
        each = torch.vmap(torch.vmap(METRICS[metric], (None, 0)), (0, None))
        costs, own = torch.vmap(each)(x, y), band if isinstance(band, list) else [band] * 5
        with ta.backend("cpu"):
            alone = [
                ta.soft_dtw(costs[b : b + 1, : n[b], : m[b]], band=own[b], temperature=temperature)
                for b in range(5)
            ]
        return torch.cat(alone)

    expected = with_gradient(dense, x, y)
    x, y = padded(x, n), padded(y, m)
    assert_close(with_gradient(lambda *z: ta.dtw(*z, metric=metric, **options), x, y), expected)
    best = ta.Lattice.dtw(x.requires_grad_(), y, metric=metric, **options).best()
    if not temperature:
        assert_close(-best.score, expected[0])
        gradient = torch.autograd.grad(best.score, x, -torch.arange(1.0, 6))[0]
        assert_close(gradient, expected[1])


def test_all_pairs(monkeypatch):
    monkeypatch.setattr("torchalign.lattice.warping.PART_BYTES", 500)
    x, y, n, m = torch.randn(3, 7, 2), torch.randn(4, 9, 2), [7, 2, 5], [1, 9, 4, 9]
    expected = [
        [ta.dtw(x[None, b, : n[b]], y[None, c, : m[c]]) for c in range(4)] for b in range(3)
    ]
    found = ta.dtw(x, y, source_lengths=n, target_lengths=m, all_pairs=True)
    assert_close(found, torch.tensor(expected))


@pytest.mark.parametrize("lengths", [None, [20_000, 300]])
def test_memory_follows_the_band(monkeypatch, lengths):
    from torchalign.kernels.cpu.lattice import engine

    sizes, workspace = [], engine._workspace
    monkeypatch.setattr(engine, "_workspace", lambda x: sizes.append(x) or workspace(x))
    x = torch.randn(2, 20_000, 2, requires_grad=True)
    ta.nn.SoftDTWLoss(band=100)(x, x.flip(1), lengths).backward()
    assert max(sizes) < 8 * (2 * 20_000 * 201 * 4)


def test_a_learned_cost_below_zero_is_pointed_out_and_can_be_prevented():
    x, targets = torch.randn(2, 4, 3), torch.randint(3, (2, 3))
    delete, temperature = (torch.nn.Parameter(torch.tensor(-0.5)) for _ in range(2))
    with pytest.warns(ta.TorchalignWarning, match="delete is below 0.*parametrize"):
        ta.nn.SoftEditDistanceLoss(delete=delete)(x, targets)
    loss = ta.nn.SoftEditDistanceLoss(delete=delete, temperature=temperature)
    for name in "delete", "temperature":
        torch.nn.utils.parametrize.register_parametrization(loss, name, torch.nn.Softplus())
    loss(x, targets).backward()
    assert loss.delete > 0 and delete.grad > 0 and temperature.grad < 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_logits_pass_their_first_check_on_a_gpu(gpu, dtype):
    logits, targets = torch.randn(2, 5, 4, 6).to(dtype), torch.randint(1, 6, (2, 3))
    found = with_gradient(lambda x: ta.nn.RNNTLoss()(x.to("cuda"), targets).cpu(), logits)
    assert "joint_gradient" in {x.name for x in gpu.kernels}
    assert_close(found, with_gradient(lambda x: ta.nn.RNNTLoss()(x, targets), logits))
