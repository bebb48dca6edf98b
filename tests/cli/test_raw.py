"""Word alignment of text that nothing has split into words."""

import json
from pathlib import Path

import pytest

import torchalign as ta

PAIRS = [
    ("The dog doesn't sleep.", "L'animal ne dort pas\u202f!"),
    ("", ""),
    ("😀 We go to Beijing, today.", "😀我们今天去北京。"),
    ("the\u2028dog, the dog", "le chien,le  chien"),
]


@pytest.fixture
def raw(run):
    Path("raw").write_text("".join(f" {x} ||| {y}\n" for x, y in PAIRS * 3), "utf-8")
    lines = (" ||| ".join(" ".join(ta.split_words(x)) for x in pair) for pair in PAIRS * 3)
    Path("split").write_text("\n".join(lines), "utf-8")


def test_raw_text_gives_the_links_of_its_words(run, raw):
    expected = run("word-align split --save plain").stdout
    assert run("word-align raw --raw --save model --plot p.svg").stdout == expected
    assert run("align model raw").stdout == run("align plain raw --raw").stdout == expected
    assert run("align model raw --no-raw").stdout == run("align plain raw").stdout != expected
    assert run("score model raw").stdout == run("score plain split").stdout
    assert (
        run("word-align split --init model --no-raw --save next")
        and not ta.load("next").settings["raw"]
    )
    table = run("phrases split").stdout
    assert run("phrases raw --raw").stdout == run("phrases raw --word-model model").stdout == table
    assert ta.WordAligner(raw=True).fit(PAIRS * 3).align(PAIRS) == ta.load("model").align(PAIRS)
    assert "6 × 6 symbols" in run("word-align raw --raw --max-cells 30", fails=True).stderr


@pytest.mark.parametrize("flags", ["--raw", "--raw --memory 0", ""])
def test_json_lines_have_tokens_offsets_and_links(run, raw, flags):
    found = run(f"word-align raw --format jsonl --save model {flags}").stdout
    assert run("align model raw --format jsonl").stdout == found
    records, links = [*map(json.loads, found.splitlines())], run("align model raw").stdout
    assert [(x["source"], x["target"]) for x in records] == PAIRS * 3
    for record, line in zip(records, links.splitlines(), strict=True):
        assert " ".join(f"{i}-{j}" for i, j in record["links"]) == line
        assert len(record["probabilities"]) == len(record["links"])
        for side in "source", "target":
            offsets = record[f"{side}_offsets"]
            assert [record[side][a:b] for a, b in offsets] == record[f"{side}_tokens"]
            assert sorted({*map(tuple, offsets)}) == [*map(tuple, offsets)]
    if flags:
        assert records[2]["target_offsets"] == [[0, 1], [1, 3], [3, 5], [5, 6], [6, 8], [8, 9]]


def test_text_without_spaces_gets_a_warning(run):
    Path("zh").write_text("we go to Beijing today ||| 我们今天去北京。\n" * 3, "utf-8")
    message = run("word-align zh --save model").stderr
    assert message.count("zh: the target has no spaces") == 1 and "--raw" in message
    assert "--raw" in run("align model zh").stderr
    assert not run("word-align zh --raw").stderr
    with pytest.warns(ta.TorchalignWarning, match="raw=True"):
        ta.WordAligner().fit(ta.read("zh", "pairs"))
