"""Real processes, on loopback."""

import socket
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.models.decoding.test_neural import FEW, same
from torchalign.models.decoding import network_training
from torchalign.models.translation import cooccurrence
from torchalign.process_group import merged

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")

# One launch runs many commands, since starting torch takes longer than any of them.
SCRIPT = """if True:
    import sys, torch.distributed as dist
    from torchalign.cli import main
    from torchalign.data.corpus import encoded as corpus
    from torchalign.data.io import text
    from torchalign.data.corpus import sharing
    sharing.BLOCKS = 2
    from torchalign.models.translation import cooccurrence
    cooccurrence.FEWEST_ENTRIES = cooccurrence.ENTRIES_PER_WORD = 1
    corpus.BLOCK_PAIRS, text.BLOCK_BYTES = 20, 1000
    dist.init_process_group("gloo")
    dist.init_process_group = dist.destroy_process_group = lambda *_: None
    for command in sys.argv[1:]:
        main(command.split(), standalone_mode=False)
"""
DYING = """if True:
    import itertools, os, signal
    from torchalign.cli import main
    from torchalign.training import em
    iterate, calls = em._iterate, itertools.count()
    def dying(*arguments):
        if next(calls) == 3 and os.environ["RANK"] == "1":
            os.kill(os.getpid(), signal.SIGKILL)
        return iterate(*arguments)
    em._iterate = dying
    main()
"""
COMMANDS = [
    "train edit text -o {}/edit --iterations 3",
    "train ibm1 text -o {}/ibm1",
    "train words text -o {}/hmm --model hmm --schedule ibm2:2,hmm:2 --symmetrize union",
    "word-align text --save {0}/words -o {0}/words.txt --scores {0}/scores.txt --memory 2K",
    "word-align text --model ibm5 --save {0}/ibm5 -o {0}/ibm5.txt --symmetrize reverse",
    "align {0}/ibm5 text -o {0}/a3.txt --format a3",
    "align {0}/edit text -o {0}/edit.txt",
    "align {0}/words text -o {0}/again.txt --probabilities --plot {0}/plot.png --line 2",
    "score {0}/ibm1 text -o {0}/ibm1.txt",
    "inspect {0}/ibm1 1a -o {0}/inspect.txt",
    "word-align text --init {0}/words --links {0}/words.txt --save {0}/next -o {0}/next.txt",
    "word-align text --raw --format jsonl -o {0}/raw.jsonl",
    "align {0}/words bad --skip-bad-lines --format jsonl -o {0}/bad.jsonl",
    "train words text -o {}/pruned --memory 40K",
    "train ibm1 text -o {}/pruned-ibm1 --memory 40K",
    "train edit one -o {}/one-edit",
    "train ibm1 one -o {}/one-ibm1",
    "train words one -o {}/one-ibm2 --model ibm2",
    "train words one -o {}/one-ibm4 --model ibm4",
    "word-align one --save {0}/one-words -o {0}/one.txt",
]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(start, ranks, *arguments):
    """As torchrun would, but with nobody to end the other ranks if one dies."""
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": str(ranks)}
    return [start(*arguments, RANK=str(rank), **place) for rank in range(ranks)]


def succeed(processes):
    outputs = [process.communicate(timeout=280) for process in processes]
    assert not any(process.returncode for process in processes), outputs
    return outputs


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ranks_give_what_one_process_gives(run, text, start, ranks, monkeypatch):
    """The file `one` has one pair, and so leaves the other ranks with none."""
    monkeypatch.setattr(cooccurrence, "FEWEST_ENTRIES", 1)
    monkeypatch.setattr(cooccurrence, "ENTRIES_PER_WORD", 1)
    Path("bad").write_text(
        Path("text").read_text("utf-8").replace("\t" + chr(0x4E07), " "), "utf-8"
    )
    Path("one").write_text("a b\tx y\n")
    warnings = "".join(run(command.format("alone")).stderr for command in COMMANDS)
    assert "bad: skipped lines" in warnings and "the table keeps" in warnings
    folders = ["many", "again"][: 4 - ranks]
    commands = [command.format(folder) for folder in folders for command in COMMANDS]
    # The last rank must not run ahead of the first, which writes what the next command reads.
    script = SCRIPT + "        dist.barrier()\n"
    assert succeed(launch(start, ranks, "-c", script, *commands))[0][1].endswith(warnings)
    assert sorted(x.name for x in Path("many").iterdir()) == sorted(
        x.name for x in Path("alone").iterdir()
    )
    for path in Path("alone").iterdir():
        found = Path("many", path.name)
        if path.suffix:
            assert found.read_bytes() == path.read_bytes(), path.name
        else:
            ours, theirs = ta.load(found), ta.load(path)
            assert (ours.source_symbols, ours.target_symbols) == (
                theirs.source_symbols,
                theirs.target_symbols,
            )
            assert_close(ours._parameters, theirs._parameters, rtol=1e-9, atol=1e-12)
            assert ours.history == pytest.approx(theirs.history, rel=1e-9)
        assert Path(folders[-1], path.name).read_bytes() == found.read_bytes()


def test_ranks_train_the_network_that_one_process_trains(run, start, monkeypatch):
    """Without dropout, which each rank draws for itself. One word has a length of its own."""
    monkeypatch.setattr(network_training, "DROPOUT", (0, 0, 0))
    Path("words").write_text("".join(f"{x}\t{y}\n" for x, y in [*FEW, ("ta", "T I")]))
    neural = "train g2p words -o {}/neural --neural --width 4 --order 2 --epochs 2"
    commands = [neural, "train g2p words -o {}/tables"]
    script = """if True:
    from torchalign.models.decoding import network_training
    network_training.DROPOUT = 0, 0, 0
    import torchalign as ta
"""
    script += (
        SCRIPT.removeprefix("if True:")
        + """
    corpus = ta.read_corpus("words", source_units="char", shard=True)
    model = ta.Transducer(order=2, neural=True, width=4).fit(corpus, epochs=2)
    model.save(f"many/{dist.get_rank()}")
"""
    )
    succeed(launch(start, 2, "-c", script, *(x.format("many") for x in commands)))
    for command in commands:
        run(command.format("alone"))
    assert Path("many/tables").read_bytes() == Path("alone/tables").read_bytes()
    assert len({Path("many", x).read_bytes() for x in ("0", "1", "neural")}) == 1
    same(ta.load("many/neural"), ta.load("alone/neural"), atol=1e-5)


def test_torchrun(run, text, start):
    expected = run("word-align text").stdout
    where = "--master-addr", "127.0.0.1", "--master-port", free_port()
    command = "-m", "torchalign", "word-align", "text", "-v"
    ((stdout, stderr),) = succeed(
        [start("-m", "torch.distributed.run", "--nproc-per-node", 2, *where, *command)]
    )
    assert stdout == expected
    assert stderr.count("hmm iteration 4") == 1


def test_a_dead_rank_ends_the_others_and_the_run_resumes(run, text, start):
    command = "word-align text -o links --schedule ibm1:2,hmm:4 --tolerance 0"
    expected = run(command.replace("-o links", "")).stdout
    first, _ = launch(start, 2, "-c", DYING, *command.split())
    _, message = first.communicate(timeout=200)
    assert first.returncode == 1
    assert "rank 0 lost contact with another rank" in message and "Traceback" not in message
    assert "there were 2 ranks and are now 1" in run(f"{command} --resume", fails=True).stderr
    outputs = succeed(launch(start, 2, "-m", "torchalign", *command.split(), "--resume", "-v"))
    assert "resumed after" in outputs[0][1]
    assert Path("links").read_text() == expected
    assert not Path("links.checkpoint").exists()


def test_ranks_with_different_text_say_so(run, start):
    script = "import os; from torchalign.cli import main; "
    script += (
        "main(['train', 'ibm1', ['corpus.txt', 'typos.tsv'][int(os.environ['RANK'])], '-o', 'm'])"
    )
    for process in launch(start, 2, "-c", script):
        assert "the ranks have read different text" in process.communicate(timeout=120)[1]


def test_a_bad_line_that_one_rank_reads_is_named_by_all(run, text, start):
    Path("bad").write_text(Path("text").read_text("utf-8") + "no tab\n", "utf-8")
    script = SCRIPT.replace(", standalone_mode=False", "")
    for process in launch(start, 2, "-c", script, "train ibm1 bad -o model"):
        assert "bad, line 242: expected a source" in process.communicate(timeout=120)[1]


def test_a_shard_needs_a_group(run):
    with pytest.raises(ta.InputError, match="init_process_group"):
        ta.read_corpus("corpus.txt", shard=True)


def test_merging_sorted_keys():
    for sizes in (0, 5), (5, 0), (40, 30):
        ours, theirs = (torch.randint(50, (size,)).unique() for size in sizes)
        assert torch.equal(merged(ours, theirs), torch.cat([ours, theirs]).unique())
