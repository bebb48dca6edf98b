"""Dictionaries, known links, and going on from a model."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.cli.conftest import run as run
from tests.models.translation.test_aligner import LINKS, PAIRS, translated
from tests.training.conftest import text as text
from torchalign.training import em

# Nothing but a prior can tell that these cross.
CROSSED, STRAIGHT = [("ox hen", "poule boeuf")], [[(0, 0), (1, 1)]]
TRUE = [[(0, 1), (1, 0)]]
ORDERED = [(x, [chr(0x4E00 + int(word[:-1])) for word in x]) for x, _ in PAIRS]
models = pytest.mark.parametrize("model", ["agreement", "fast_align", "hmm", "ibm4"])


def links(aligner):
    return {(e, f): count for e, f, _, _, count in aligner.dictionary(0, counts=True)}


@models
@pytest.mark.parametrize(
    "known", [{"dictionary": {"ox": "boeuf", "hen": ["poule"]}}, {"links": TRUE}], ids=str
)
def test_what_is_known_settles_what_the_corpus_leaves_open(model, known):
    pairs = CROSSED + ORDERED[:40] + PAIRS[:40]
    assert ta.WordAligner(model).fit(pairs).align(CROSSED) != TRUE
    assert ta.WordAligner(model).fit(pairs, **known).align(CROSSED) == TRUE


def test_the_corpus_outweighs_a_wrong_entry():
    aligner = ta.WordAligner().fit(PAIRS, dictionary=[("1a", chr(0x4E02))])
    assert aligner.align(PAIRS) == LINKS


def test_entries_count_by_their_weights_and_stay_in_the_model(tmp_path):
    entries = [
        ("1a", chr(0x4E01)),
        ("ox", "boeuf"),
        ("hen", "poule", 0.5),
        ("ice age", "glaciation"),
    ]
    ta.WordAligner().fit(PAIRS, dictionary=entries).save(tmp_path / "model")
    aligner = ta.load(tmp_path / "model")
    found = links(aligner)
    assert [found[x] for x in [("ox", "boeuf"), ("hen", "poule"), ("age", "glaciation")]] == [
        2,
        1,
        1,
    ]
    assert aligner.align(CROSSED) == TRUE


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([(chr(0x4E01), "1a")], "from the target to the source"),
        ([("a", "b")], "none of"),
        ([], "none"),
    ],
)
def test_a_dictionary_that_cannot_help_is_named(entries, message):
    with pytest.warns(ta.TorchalignWarning, match=message):
        ta.WordAligner().fit(PAIRS[:9], dictionary=entries)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (
            {"links": [[], [(0, 1), (2, 0)]]},
            "line 2: the link 2-0 is outside its pair, which has 2",
        ),
        ({"links": [[], [], []]}, "3 lines, but the corpus has only 2"),
        ({"links": [[(-1, 0)]]}, "positions"),
        ({"links": [(0, 1)]}, "positions"),
        ({"dictionary": [("a", "b", 2)]}, "from 0 to 1"),
        ({"init": ta.HMM(2)}, "must be a WordAligner"),
    ],
)
def test_bad_priors_are_named(known, message):
    with pytest.raises(ta.InputError, match=message):
        ta.WordAligner().fit(CROSSED * 2, **known)


@models
def test_going_on_learns_the_new_and_keeps_the_old(model, tmp_path):
    new = [([f"n{x}" for x in a], [f"{x}n" for x in b]) for a, b in PAIRS]
    aligner = ta.WordAligner(model).fit(PAIRS)
    aligner.save(tmp_path / "old")
    assert aligner.align(new) != LINKS != ta.WordAligner(model).fit(new).align(PAIRS)
    from_file = ta.WordAligner(model).fit(new, init=tmp_path / "old")
    assert aligner.fit(new, init=aligner).align(new + PAIRS) == LINKS * 2
    assert_close(aligner._parameters, from_file._parameters, rtol=0, atol=0)
    aligner.save(tmp_path / "new")
    assert ta.load(tmp_path / "new").align(new + PAIRS) == LINKS * 2


def test_going_on_counts_what_training_on_everything_counts():
    more = translated(100, words=30, seed=3)[0]
    together = ta.WordAligner().fit(PAIRS + more)
    found = ta.WordAligner().fit(more, init=ta.WordAligner().fit(PAIRS))
    assert dict(zip(found.source_symbols, found.source_counts.tolist(), strict=True)) == dict(
        zip(together.source_symbols, together.source_counts.tolist(), strict=True)
    )
    strong = [{k: x for k, x in links(y).items() if x > 1} for y in (found, together)]
    assert strong[0] == pytest.approx(strong[1], rel=0.05)


@pytest.mark.parametrize("model", ["agreement", "hmm"])
def test_one_new_pair_leaves_the_jumps_as_they_were(model):
    old = ta.WordAligner(model).fit(PAIRS)
    pair = [(["1a", "2a", "3a"], [chr(0x4E03), chr(0x4E02), chr(0x4E01)])]
    found = ta.WordAligner(model).fit(pair, init=old)
    assert_close(found.score(PAIRS), old.score(PAIRS), rtol=0, atol=0.03)


def test_any_model_can_go_on_from_any_other():
    for first, second in ("ibm1", "agreement"), ("agreement", "ibm3"), ("fast_align", "hmm"):
        aligner = ta.WordAligner(second).fit(PAIRS[:1], init=ta.WordAligner(first).fit(PAIRS))
        assert aligner.top("20a", 1)[0][0] == chr(0x4E14)


def test_a_model_of_the_other_direction_is_named():
    backward = ta.WordAligner().fit([x[::-1] for x in PAIRS])
    for use in backward.align, lambda x: ta.WordAligner().fit(x, init=backward):
        with pytest.warns(ta.TorchalignWarning, match="from this text's target to its source"):
            use(PAIRS[:5])


def test_results_serve_as_priors_and_as_links(run, text):
    run("word-align text -o links")
    run("word-align text -o links.jsonl")
    assert Path("links.jsonl").read_text("utf-8").startswith('{"source"')
    known, pairs = ta.read("links.jsonl", "links"), ta.read("text", "pairs")
    assert known == ta.read("links", "links")
    aligners = (ta.WordAligner().fit(pairs, links=x) for x in (known, "links"))
    assert_close(*(x._parameters for x in aligners), rtol=0, atol=0)
    assert len(ta.extract_phrases(pairs, known)) == run("phrases text").stdout.count("\n")
    spans = [[(0, 1)]] * len(known)
    assert ta.project_spans(known, spans) == ta.project_spans([x for x, _ in known], spans)
    Path("terms").write_text("source\ttarget\tcount\tscore\nred wine\tvin rouge\t7\t2.5\n")
    assert ta.read("terms", "dictionary") == [("red wine", "vin rouge", 1)]
    assert "whatever its name says" in run("word-align text -o links.tmx").stderr
    assert "End the name in .tsv" in run("phrases text --terms -o terms.xlsx", True).stderr


def test_the_commands(run, text):
    Path("new").write_text("ox hen ||| poule boeuf\n")
    Path("known").write_text("0-1 1-0 0p0\n")
    Path("words").write_text("source,target\nox,boeuf\nhen,poule\n")
    run("train words text -o old --model hmm --symmetrize union --null 0.1")
    for flag in "--links known", "--dictionary words":
        assert run(f"word-align new --init old --save next {flag}").stdout == "0-1 1-0\n"
    assert ta.load("next").settings == ta.load("old").settings
    run("train words new --init next -o next --model agreement")
    assert ta.load("next").settings == ta.WordAligner().settings
    assert "would overwrite the model" in run("word-align new --init old -o old", True).stderr
    run("word-align text --save-dictionary counted --counts")
    rows = [x.split("\t") for x in Path("counted").read_text("utf-8").splitlines()]
    linked = sum(len(x.split()) for x in run("word-align text").stdout.splitlines())
    assert sum(float(x[4]) for x in rows) == pytest.approx(linked, rel=0.1)
    assert not run("word-align text --dictionary counted").stderr


def test_resuming_needs_the_same_prior(tmp_path, monkeypatch):
    def fit(**options):
        return ta.WordAligner().fit(PAIRS[:50], tolerance=0, checkpoint=tmp_path, **options)

    known = {"links": LINKS[:5], "init": ta.WordAligner().fit(PAIRS[50:90])}
    expected, iterate, calls = (
        ta.WordAligner().fit(PAIRS[:50], tolerance=0, **known),
        em._iterate,
        [],
    )
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(em, "_iterate", lambda *x: calls.append(1 / (5 - len(calls))) or iterate(*x))
        fit(**known)
    with pytest.raises(ta.InputError, match="checksum of the links was"):
        fit(resume=True, init=known["init"])
    assert torch.equal(fit(resume=True, **known).table.values(), expected.table.values())
