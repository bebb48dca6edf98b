"""The kernels under Triton's interpreter, with `watching` to find races.

Triton chooses to interpret when it is imported, so `test_kernels` runs these in another process.
"""

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.kernels.cuda.test_kernels import EDIT, LOCAL, problem
from tests.kernels.cuda.watching import Watcher, builder
from torchalign import kernels
from torchalign.kernels import self_checks
from torchalign.kernels.cuda import edit
from torchalign.kernels.cuda.lattice import engine as lattice
from torchalign.kernels.cuda.lattice import forward, layout, strips
from torchalign.kernels.cuda.word_align import model1
from torchalign.kernels.reference.lattice import engine as reference
from torchalign.tasks import doctor

CPU = torch.device("cpu")


@pytest.fixture
def watcher(monkeypatch):
    forward.forward.cache_clear()
    lattice._plan.cache_clear()
    return Watcher(monkeypatch)


@pytest.mark.parametrize(
    ("name", "rows", "lanes", "size", "band"),
    [
        (LOCAL, 1, 8, (17, 26), None),
        (EDIT, 4, 2, (17, 37), None),
        ("dtw", 1, 32, (34, 50), 3),
        ("global 1,1 8,1 1,8 0,1", 1, 8, (16, 20), None),
    ],
)
def test_no_race_and_no_stray_access(monkeypatch, watcher, name, rows, lanes, size, band):
    monkeypatch.setattr(layout, "choose", lambda *_: (rows, lanes))
    case = problem(name, 1 if lanes == 32 else 4, size, band=band, device=CPU)
    wanted = [True] * len(case.scores)
    assert_close(lattice.marginals(case, wanted), reference.marginals(case, wanted))
    assert watcher.ordered_reads > 0
    assert [name for name, _ in watcher.launches] == ["forward", "backward"]


def test_no_race_in_paths_or_e_steps(watcher):
    case = problem(EDIT, 4, (3, 5), 0.0, device=CPU)
    assert_close(lattice.trace(case, None), reference.trace(case, None))
    batch = self_checks.comparing.ragged(30, 40, CPU, count=3)
    batch = batch._replace(source_lengths=batch.source_lengths * 2**33 - 1)
    table = torch.rand(5, 5)  # too small for the ids
    edit.expect(table, batch, False, torch.zeros_like(table))
    keys = model1.cooccurrences([batch], True)
    trainer = model1.trainer(keys, torch.rand(len(keys)), True, 5)
    counts = trainer.new_counts()
    trainer.expect(trainer.prepare(batch), counts)
    trainer.maximize(counts)
    assert len({name for name, _ in watcher.launches}) == 6


def in_tables():
    """Second derivatives and the k best paths, in a band."""
    case = problem(LOCAL, 2, (4, 5), band=1, device=CPU)
    module = kernels.kernel("topk", CPU)
    return kernels.kernel("lattice", CPU).hessian_product(case, case.scores), module.topk(case, 2)


def of_a_chain():
    scores = [torch.randn(x) for x in ((7,), (7, 7), (2, 3, 7))]
    scores[1][:, 0], scores[2][0, 1, 1:] = -80, -80
    scores[1][0, 0] = 0
    chain = ta.Chain(*scores[:2], scores[2], lengths=[3, 2])
    emission = scores[2].requires_grad_()
    loss = ta.Chain(scores[0], scores[1].requires_grad_(), emission).log_prob(chain.best().states)
    return chain.topk(3), torch.autograd.grad(loss.sum(), scores[1:])


def of_the_aligner():
    """The first pair needs a program of several warps."""
    pairs = [([str(k % 5) for k in range(260)], ["a", "b"]), ("0 1 2", "b a")]
    model = ta.WordAligner("hmm", schedule="hmm:1").fit(pairs)
    return torch.tensor(model.history), model.table.to_dense().float()


def of_exact_paths():
    """The first pair has two strips."""
    pairs = ["bab", "abc"], ["ab" * 270, "cab"]
    return ta.error_rate(*pairs, units="char", sclite=True).counts


@pytest.mark.parametrize("job", [in_tables, of_a_chain, of_the_aligner, of_exact_paths])
def test_no_race_between_the_lanes_of_a_program(monkeypatch, watcher, job):
    found = []
    for name in "cpu", "cuda":
        torch.manual_seed(0)
        with ta.backend(name):
            found.append(job())
    assert_close(*found, rtol=1e-4, atol=1e-4)
    assert watcher.ordered_reads > 0
    monkeypatch.setattr(builder, "create_barrier", lambda: None)
    with pytest.raises(Exception, match="a race"), ta.backend("cuda"):
        job()


@pytest.mark.parametrize("name", ["edit model's E step", "DTW of vectors", "CTC lattice"])
def test_the_interpreter_agrees_with_the_reference(name):
    doctor.CHECKS[name].compare("cuda", CPU)


@pytest.mark.parametrize("fault", ["no barriers", "a short wait"])
def test_the_watcher_finds_races(monkeypatch, watcher, fault):
    if fault == "no barriers":
        monkeypatch.setattr(builder, "create_barrier", lambda: None)
    else:
        wait = strips.Strip.wait
        monkeypatch.setattr(strips.Strip, "wait", lambda strip, ticks: wait(strip, ticks - 7))
    monkeypatch.setattr(layout, "choose", lambda *_: (1, 8))
    with pytest.raises(Exception, match="a race"):
        lattice.total(problem(EDIT, 4, (9, 30), device=CPU))
