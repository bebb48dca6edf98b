import os
import random
import shutil
import signal
import sys
import time
from itertools import count
from pathlib import Path

import pytest
from torch.testing import assert_close

import torchalign as ta
from torchalign.training import checkpoints
from torchalign.training.files import FORMAT_VERSION

ROOT = Path(__file__).parents[2]
TRAINING = {
    "edit": "edit text --iterations 3",
    "ibm1": "ibm1 text --iterations 3",
    "agreement": "words text --schedule ibm1:2,hmm:2",
    "fast_align": "words text --model fast_align --symmetrize union",
    "hmm": "words text --model hmm --schedule ibm1:1,fast_align:1,ibm2:2,hmm:2",
    "cascade": "words text --model ibm5 --schedule hmm:1,ibm3:2,ibm4:2,ibm5:2 --symmetrize union",
    "converging": "words text --model ibm2 --schedule ibm1:9,ibm2:2 --tolerance 0.2",
}
# It never saves its model, so a late signal still finds it running. A shell's background jobs
# inherit that Ctrl-C is ignored, which this undoes.
UNENDING = """if True:
    import signal, time
    from torchalign.cli import main
    from torchalign.models.base import Model
    signal.signal(signal.SIGINT, signal.default_int_handler)
    Model.save = lambda *_: time.sleep(120)
    main()
"""


def failing(monkeypatch, name, after, error):
    """Makes a function of `os` raise an error, once it has been called so many times."""
    function, calls = getattr(os, name), count()

    def call(*arguments):
        if next(calls) == after:
            raise error
        return function(*arguments)

    monkeypatch.setattr(os, name, call)


@pytest.mark.parametrize("training", TRAINING.values(), ids=TRAINING)
def test_a_full_disk_at_any_write_loses_one_iteration_at_most(run, text, monkeypatch, training):
    run(f"train {training} -o whole")
    assert not Path("whole.checkpoint").exists()
    iterations = len(ta.load("whole").history)
    files = 1 + ("--model" not in training and "words" in training)
    for after in range(iterations * files + 1):
        Path("model").write_text("an earlier model")
        with monkeypatch.context() as patch:
            failing(patch, "replace", after, OSError(28, "No space left on device"))
            assert "No space left" in run(f"train {training} -o model", fails=True).stderr
        assert Path("model").read_text() == "an earlier model"
        report = run(f"train {training} -o model --resume -v").stderr
        assert report.count("log-likelihood") == iterations - after // files
        assert Path("model").read_bytes() == Path("whole").read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
@pytest.mark.parametrize("training", ["edit text", "ibm1 text", "words text"])
def test_a_run_killed_at_random_moments_ends_as_if_it_had_not_been(run, text, start, training):
    command, rng = f"train {training} --iterations 150 --tolerance 0 --resume -v", random.Random(0)
    run(f"{command} -o whole")
    for number in signal.SIGKILL, signal.SIGINT, signal.SIGKILL:
        process = start("-c", UNENDING, *command.split(), "-o", "model")
        assert any("iteration" in line for line in process.stderr)
        time.sleep(rng.uniform(0, 0.03))
        process.send_signal(number)
        message = process.communicate(timeout=60)[1]
        assert process.returncode and "Traceback" not in message
        assert ("--resume" in message) == (number == signal.SIGINT)
    assert "resumed after" in run(f"{command} -o model").stderr
    assert Path("model").read_bytes() == Path("whole").read_bytes()
    assert not Path("model.checkpoint").exists()


@pytest.fixture
def stopped(run, text, monkeypatch):
    with monkeypatch.context() as patch:
        failing(patch, "replace", 4, KeyboardInterrupt())
        run("word-align text -o links", fails=True)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x + "a\tb\n", "", "the corpus had 241 pairs and now has 242"),
        (lambda x: x.replace("7a", "7b"), "", "the text of the corpus has changed"),
        (lambda x: "".join(sorted(x.splitlines(True))), "", "the text of the corpus has changed"),
        (
            str,
            "--null 0.2 --iterations 9",
            "iterations was 4 and is now 9; null was 0.1 and is now 0.2",
        ),
        (str, "--model hmm", "model was 'agreement' and is now 'hmm'"),
    ],
)
def test_changes_are_named(run, stopped, change, options, message):
    Path("text").write_text(change(Path("text").read_text("utf-8")), "utf-8")
    assert message in run(f"word-align text -o links --resume {options}", fails=True).stderr


def test_memory_threads_and_batches_may_change(run, stopped, monkeypatch):
    monkeypatch.setattr("torchalign.kernels.cpu.word_align.tables.BATCH_CELLS", 500)
    run("word-align text -o links --resume --probabilities --memory 1K --threads 2")
    assert Path("links").read_text() == run("word-align text --probabilities").stdout


@pytest.mark.parametrize("pattern", ["cells-*", "state*"])
@pytest.mark.parametrize("size", [0, 8, 1001, -16])
def test_a_damaged_checkpoint_is_named(run, stopped, pattern, size):
    (path,) = Path("links.checkpoint").glob(pattern)
    path.write_bytes(path.read_bytes()[:size])
    assert path.name in run("word-align text -o links --resume", fails=True).stderr


def test_starting_anew_warns_and_spares_other_files(run, stopped):
    assert "is a checkpoint" in run("inspect links.checkpoint/state.safetensors", True).stderr
    Path("links.checkpoint/notes").touch()
    assert "--resume goes on from it" in run("word-align text -o links").stderr
    assert os.listdir("links.checkpoint") == ["notes"]
    assert "give -o FILE or --checkpoint" in run("word-align text --resume", True).stderr


MODELS = {
    "edit": lambda: ta.EditModel(source_units="word", target_units="word"),
    "ibm1": ta.IBMModel1,
    "agreement": ta.WordAligner,
    "hmm": lambda: ta.WordAligner("hmm", schedule="fast_align:2,hmm:1"),
    "cascade": lambda: ta.WordAligner("ibm5", schedule="hmm:2,ibm3:2,ibm5:1", classes=2),
}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", MODELS)
def test_checkpoints_of_every_format_version_resume(tmp_path, name, version):
    """They were written one iteration before the end."""
    shutil.copytree(ROOT / f"tests/training/saved/{name}-{version}", tmp_path / "saved")
    corpus = ta.read_corpus(ROOT / "tests/training/saved/pairs.txt")
    before = checkpoints.files.read(tmp_path / "saved" / checkpoints.STATE).settings["record"]
    resumed = MODELS[name]().fit(corpus, 3, checkpoint=tmp_path / "saved", resume=True)
    assert resumed.history[:-1] == [value for _, value, _ in before]
    assert_close(resumed.table, MODELS[name]().fit(corpus, 3).table, rtol=0, atol=1e-3)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_hmm_checkpoint_of_every_format_version_resumes(tmp_path, version):
    shutil.copytree(ROOT / f"tests/training/saved/markov-{version}", tmp_path / "saved")
    data = ["a b a b", "b b a", "c a"]
    resumed = ta.HMM(2).fit(data, 3, restarts=2, checkpoint=tmp_path / "saved", resume=True)
    assert_close(resumed.emission, ta.HMM(2).fit(data, 3, restarts=2).emission)


def test_only_our_own_leftovers_are_removed(run):
    Path("mine").mkdir()
    for name in "mine/cells-notes.bin", ".links.0123abcd.tmp", ".links.mine.tmp":
        Path(name).touch()
    run("word-align corpus.txt -o links --checkpoint mine")
    assert os.listdir("mine") == ["cells-notes.bin"]
    assert [x.name for x in Path().glob(".links*")] == [".links.mine.tmp"]
    run("train ibm1 corpus.txt -o mine/state.safetensors")
    assert "is not a checkpoint" in run("word-align corpus.txt --checkpoint mine", True).stderr
    assert "would both be x" in run("word-align corpus.txt -o x --checkpoint x", True).stderr


@pytest.mark.parametrize("kind", [ta.EditModel, ta.ChunkModel, ta.IBMModel1, ta.WordAligner])
def test_a_refused_fit_leaves_a_trained_model_as_it_was(kind, tmp_path):
    pairs = [("a b", "x y"), ("a", "x"), ("b c", "y z")]
    model = kind().fit(pairs, 3)
    before = model.score(pairs), model.history
    with pytest.raises(ta.InputError, match="checkpoint"):
        model.fit([("c", "z")], resume=True)
    model.save(tmp_path / "model")
    for own in model, ta.load(tmp_path / "model"):
        assert_close((own.score(pairs), own.history), before)
