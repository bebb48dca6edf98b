"""Whole models on the simulated GPU: their results, launches, waits and memory."""

import warnings
from functools import partial
from types import SimpleNamespace
from unittest import mock

import click
import pytest
import torch
from click.testing import CliRunner
from torch.testing import assert_close

import torchalign as ta
from tests.kernels.cuda import counting
from torchalign import process_group
from torchalign.data.corpus.batches import batches
from torchalign.data.corpus.encoded import encode
from torchalign.kernels import allocation
from torchalign.kernels.cuda.runtime import first_use, launch
from torchalign.models.translation import cooccurrence
from torchalign.training import em

pytestmark = pytest.mark.slow

PAIRS = counting.made_up(300, 40, 3, 22)
BOTH = {"symmetrize": "posterior"}
MODELS = {
    "edit": ta.EditModel,
    "chunks": partial(ta.ChunkModel, source_units="word", target_units="word"),
    "model1": ta.IBMModel1,
    "agreement": partial(ta.WordAligner, schedule="ibm1:2,hmm:2"),
    "fast_align": partial(ta.WordAligner, "fast_align", **BOTH),
    "ibm2": partial(ta.WordAligner, "ibm2", schedule="ibm1:2,ibm2:2", **BOTH),
    "hmm aligner": partial(ta.WordAligner, "hmm", schedule="ibm1:2,hmm:2", **BOTH),
    "hmm": partial(ta.HMM, 12),
    "hard hmm": partial(ta.HMM, 12),
}
each_model = pytest.mark.parametrize("name", MODELS)


def trained(name, device, pairs=PAIRS, **options):
    model = MODELS[name]().to(device)
    if isinstance(model, ta.HMM):
        options["hard"] = name == "hard hmm"
        pairs = [x for _, x in pairs] if isinstance(pairs, list) else pairs
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "a Triton kernel")
        warnings.filterwarnings("ignore", "pairs that chunks")
        return model.fit(pairs, 3, tolerance=0, **options)


def results(model, pairs=PAIRS):
    """Scores, and links or paths."""
    if isinstance(model, ta.HMM):
        sequences = [x for _, x in pairs]
        return model.score(sequences).cpu(), [x for x, _ in model.decode(sequences)]
    found = model.align(pairs)
    return model.score(pairs).cpu(), [getattr(x, "links", x) for x in found]


def assert_alike(found, expected, pairs=PAIRS):
    assert found.history == pytest.approx(expected.history, rel=1e-5)
    (scores, links), (right_scores, right_links) = (results(x, pairs) for x in (found, expected))
    assert_close(scores, right_scores, rtol=1e-4, atol=1e-4)
    assert sum(x != y for x, y in zip(links, right_links, strict=True)) <= 0.01 * len(pairs)


@each_model
def test_an_iteration_keeps_to_its_budget_and_agrees_with_the_cpu(gpu, name):
    trained(name, "cuda")
    model, steps = counting.of_steps(gpu, partial(trained, name, "cuda"), 1)
    assert len(steps) >= 3
    for step, whole in steps:
        assert step.kernels and step.waits == 0
        assert whole.launches <= 150 and whole.waits <= 2
        own = sum(x.doubles for x in step.kernels) / sum(x.instructions for x in step.kernels)
        assert own < 0.05 or name == "hard hmm"
    assert_alike(model, trained(name, "cpu"))


@pytest.mark.parametrize("name", ["agreement", "fast_align", "hmm aligner"])
def test_long_sentences_take_no_more_launches(gpu, name):
    """Up to 255 words fit a warp."""
    longer = [counting.made_up(1, 40, x, x)[0] for x in (255, 256, 310)]
    pairs = [*PAIRS[:30], *longer, (longer[2][0], ["t1"]), ([], ["t2"]), (["s1"], [])]
    trained(name, "cuda", pairs)
    model, steps = counting.of_steps(gpu, partial(trained, name, "cuda", pairs), 1)
    assert all(whole.launches <= 150 for _, whole in steps)
    assert_alike(model, trained(name, "cpu", pairs), pairs)


@pytest.mark.parametrize("name", ["model1", "agreement", "fast_align"])
def test_pruned_tables_and_priors_keep_to_the_budget(gpu, name, monkeypatch):
    known = {"dictionary": {"s1": "t1"}, "links": [[(0, 0)]], "init": trained("agreement", "cpu")}
    monkeypatch.setattr(cooccurrence, "most_entries", lambda *_: 900)
    fit = partial(trained, name, **({} if name == "model1" else known))
    with pytest.warns(ta.TorchalignWarning, match="the table keeps"):
        fit("cuda")
        model, steps = counting.of_steps(gpu, partial(fit, "cuda"), 1)
        assert_alike(model, fit("cpu"))
    assert all(x.waits == 0 and whole.launches <= 150 and whole.waits <= 2 for x, whole in steps)


def test_a_sentence_of_thousands_of_words(gpu):
    pairs = [([f"s{k % 7}" for k in range(2100)], ["t1", "t2", "t3"]), *PAIRS[:5]]
    found, expected = (
        ta.WordAligner("hmm", schedule="hmm:2").to(x).fit(pairs) for x in ("cuda", "cpu")
    )
    assert 32 in {x.binary.metadata.num_warps for x in gpu.kernels}
    assert found.history == pytest.approx(expected.history, rel=1e-5)


def test_models_3_to_5_search_on_the_cpu(gpu):
    make = partial(ta.WordAligner, "ibm4", schedule="ibm1:2,hmm:2,ibm3:1,ibm4:1", classes=3)
    found, expected = (make().to(x).fit(PAIRS[:60]) for x in ("cuda", "cpu"))
    assert found.history == pytest.approx(expected.history, rel=1e-4)


@each_model
def test_deterministic_algorithms_give_the_same_bits(gpu, name):
    """The simulator runs each launch's blocks in another order."""
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (trained(name, "cuda", PAIRS[:80]) for _ in "ab")
    finally:
        torch.use_deterministic_algorithms(False)
    assert first.history == second.history
    assert_close(*(x.to("cpu")._parameters for x in (first, second)), rtol=0, atol=0)


@each_model
def test_a_second_device_works_while_the_first_is_current(gpu, name):
    """The simulator refuses a launch on any device but its tensors'."""
    model = trained(name, "cuda:1", PAIRS[:40])
    assert {x.device.index for x in model._parameters.values()} == {1}
    assert_alike(model, trained(name, "cpu", PAIRS[:40]), PAIRS[:40])
    assert torch.cuda.current_device() == 0


@each_model
def test_running_out_of_memory_halves_the_batch(gpu, name):
    pairs = counting.made_up(1500 if name == "agreement" else 600, 5, 10, 22)
    expected = trained(name, "cuda", pairs)
    results(expected, pairs[:300])  # so that the kernels have had their first checks
    gpu.reset()
    trained(name, "cuda", pairs)
    gpu.limit = gpu.largest // 5
    found = trained(name, "cuda", pairs)
    assert gpu.refused
    assert_alike(found, expected, pairs[:300])


@pytest.mark.parametrize("name", ["agreement", "hmm aligner", "edit"])
def test_memory_may_run_out_at_any_point_of_an_e_step(gpu, monkeypatch, name):
    """No count is added twice, and none is lost."""
    from tests.gpusim import device

    pairs, expect, count = PAIRS[:24], em._expect, device.count
    expected, clock = trained(name, "cuda", pairs).history, SimpleNamespace(left=None, failed=0)

    def failing(function, operation, *rest):
        allocates = not function.is_view and not operation.endswith("_")
        if allocates and clock.left is not None:
            clock.left -= 1
            if clock.left == 0:
                clock.failed += 1
                raise torch.OutOfMemoryError("CUDA out of memory")
        count(function, operation, *rest)

    def expecting(steps, *rest):
        def timed(*given):
            clock.left = None if clock.failed or len(clock.begun) < 3 else clock.turn
            try:
                return steps.expect(*given)
            finally:
                clock.left = None

        clock.begun.append(steps)
        return expect(steps._replace(expect=timed), *rest)

    monkeypatch.setattr(device, "count", failing)
    monkeypatch.setattr(em, "_expect", expecting)
    for turn in range(1, 100, 2):
        clock.failed, clock.begun, clock.turn = 0, [], turn
        assert trained(name, "cuda", pairs).history == pytest.approx(expected, rel=1e-6)
        if not clock.failed:
            break
    assert 10 < turn < 99


def test_one_pair_that_does_not_fit_is_an_error(gpu):
    trained("agreement", "cuda", PAIRS[:3])
    gpu.limit = 600_000
    with pytest.raises(torch.OutOfMemoryError):
        trained("agreement", "cuda", counting.made_up(1, 3, 250, 250))


@pytest.mark.parametrize("pinning", [True, False])
@pytest.mark.parametrize("name", ["chunks", "agreement"])
def test_a_corpus_beyond_the_budget_streams(gpu, monkeypatch, tmp_path, name, pinning):
    """It waits only if the system refuses to pin memory."""
    pairs = counting.made_up(500, 10, 10, 16)
    lines = (f"{' '.join(x)} ||| {' '.join(y)}\n" for x, y in pairs)
    (path := tmp_path / "pairs").write_text("".join(lines))
    gpu.free, expected = allocation.CELL_BYTES << 16, trained(name, "cuda", pairs)
    if not pinning:
        monkeypatch.setattr(torch.Tensor, "pin_memory", mock.Mock(side_effect=RuntimeError))
    corpus = ta.read_corpus(path, source_units="word", target_units="word", memory=0)
    model, steps = counting.of_steps(gpu, partial(trained, name, "cuda", corpus), 1)
    assert {step.waits == 0 for step, _ in steps} == {pinning}
    assert model.history == pytest.approx(expected.history, rel=1e-6)


def test_a_checkpoint_goes_from_one_device_to_another(gpu, tmp_path):
    expected = trained("agreement", "cpu")
    for first, second in ("cpu", "cuda"), ("cuda", "cpu"):
        stopping = mock.patch.object(em, "_label", side_effect=["", "", KeyboardInterrupt])
        with stopping, pytest.raises(KeyboardInterrupt):
            trained("agreement", first, checkpoint=tmp_path / first)
        resumed = trained("agreement", second, checkpoint=tmp_path / first, resume=True)
        assert resumed.history == pytest.approx(expected.history, rel=1e-5)


def test_batches_follow_the_free_memory(gpu):
    corpus, device = encode([("a" * 31, "b" * 31)] * 70_000, "char", "char"), torch.device("cuda")

    def first():
        return len(next(batches(corpus, 1 << 26, device)).indices)

    assert first() == 1 << 15  # 2²⁵ cells, for 16 GB
    gpu.free //= 16
    assert first() == 1 << 11
    gpu.free *= 80
    assert first() == 1 << 16


@pytest.mark.parametrize("name", ["edit", "chunks", "model1", "agreement", "hmm aligner"])
def test_temporaries_follow_the_true_cells(gpu, name):
    """With one long side among many short pairs. A node is a cell, or one of the border."""
    pairs = [(["s1", "s2"], ["t1", "t2"])] * 6000 + [(["s1", "s3"], ["t3", "t2"] * 500)]
    trained(name, "cuda", pairs[-2:])
    gpu.reset()
    results(trained(name, "cuda", pairs), pairs)
    assert gpu.largest <= 128 * sum((len(x) + 1) * (len(y) + 1) for x, y in pairs)


@pytest.mark.parametrize("name", ["chunks", "agreement", "fast_align", "hmm"])
def test_kernels_that_fail_their_checks_fall_back(gpu, monkeypatch, name):
    monkeypatch.setattr(first_use, "_verdicts", {})
    monkeypatch.setattr(launch, "start", mock.Mock(side_effect=RuntimeError("ptxas is missing")))
    pairs = counting.made_up(12, 5, 2, 5)
    with pytest.warns(UserWarning, match="failed its first check"):
        model = MODELS[name]().to("cuda")
        found = model.fit([x for _, x in pairs] if name == "hmm" else pairs, 3, tolerance=0)
        assert_alike(found, trained(name, "cpu", pairs), pairs)


@pytest.mark.parametrize(("uuids", "shared"), [("ab", False), ("aa", True)])
def test_each_rank_takes_its_own_gpu_and_nccl(gpu, monkeypatch, uuids, shared):
    """As torch's documentation asks: the device is set before the process group is made."""
    from torchalign.cli import options

    for name, value in {
        "RANK": "1",
        "LOCAL_RANK": "1",
        "WORLD_SIZE": "2",
        "MASTER_ADDR": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    calls = mock.Mock()
    calls.all_gather_object.side_effect = lambda values, _: values.__setitem__(slice(None), uuids)
    monkeypatch.setattr(process_group, "dist", calls)
    monkeypatch.setattr(torch.cuda, "set_device", calls.set_device)
    command = click.command()(options.shared(lambda device: calls.work(device)))
    result = CliRunner().invoke(command, ["--device", "cuda"])
    assert calls.mock_calls[:2] == [
        mock.call.set_device("cuda:1"),
        mock.call.init_process_group("cpu:gloo,cuda:nccl"),
    ]
    assert (mock.call.work("cuda:1") in calls.mock_calls) != shared
    assert ("ranks 0 and 1 have the same GPU" in str(result.exception)) == shared


def test_sentences_are_aligned_as_on_the_cpu(gpu):
    pairs = counting.made_up(30, 60, 4, 12)
    source, target = (
        [" ".join(x).replace("t", "s") for x in side] for side in zip(*pairs, strict=True)
    )
    target[3:5] = [" ".join(target[3:5])]
    found, expected = (ta.align_sentences(source, target, device=x) for x in ("cuda", "cpu"))
    assert [x.sides for x in found] == [x.sides for x in expected]
    assert [x.confidence for x in found] == pytest.approx(
        [x.confidence for x in expected], abs=1e-3
    )
    launches = []
    for count in 10, 28:
        gpu.reset()
        ta.align_sentences(source[:count], target[: count - 1], method="gale-church", device="cuda")
        launches.append(gpu.launches)
    assert launches[1] < 1.1 * launches[0] < 2000


@pytest.mark.parametrize("name", counting.ALIGNERS)
def test_the_aligners_e_steps_beside_what_they_need(gpu, data, name):
    """Three times that. Model 2 needs so little that passes over its tables make it seven."""
    pairs, (schedule, needs) = counting.hansards(data)[:2000], counting.ALIGNERS[name]
    model = ta.WordAligner(name, schedule=schedule).to("cuda").fit(pairs[:20])
    steps = counting.of_steps(gpu, partial(model.fit, pairs), counting.cells_of(pairs))[1]
    for (step, _), need in zip(steps, needs, strict=True):
        instructions, size = counting.aligner_needs(need, pairs)
        assert step.instructions <= (7 if instructions < 20 else 3) * instructions
        assert step.bytes <= 3 * size
