import gzip
import json
import random
from collections import Counter
from pathlib import Path

import pytest

from torchalign.tasks.filtering import selections, verdicts

REASONS = {
    "copy": "copy",
    "near copy": "copy",
    "exchanged": "sides exchanged",
    "same language": "target in wrong language",
    "swapped": "unrelated",
    "repeated": "unrelated",
    "half": "source has extra text",
    "padded": "target has extra text",
}


def invented(size, noise, shared=0.0):
    """Lines of two invented languages that share some of their words, and the kind of each line."""
    rng = random.Random(0)
    first, second = (["".join(rng.choices(x, k=5)) for _ in range(200)] for x in ("abdeg", "лмнор"))
    second = [x if rng.random() < shared else y for x, y in zip(first, second, strict=True)]

    def pair():
        words = rng.choices(range(200), [1 / (k + 5) for k in range(200)], k=rng.randint(8, 14))
        return [first[k] for k in words], [second[k] for k in words if rng.random() < 0.95]

    lines, kinds, repeated = [], [], (pair()[0], pair()[1])
    for number in range(size):
        (source, target), other = pair(), pair()
        kinds.append(rng.choice([*REASONS, "name"]) if rng.random() < noise else "clean")
        sides = {
            "clean": (source, target),
            "name": ([f"Anna{number}", str(number)],) * 2,
            "copy": (target, target),
            "near copy": (source, [source[0].title(), *source[2:], "!"]),
            "exchanged": (target, source),
            "same language": (source, other[0]),
            "swapped": (source, other[1]),
            "repeated": repeated,
            "half": (source, target[: len(target) // 2]),
            "padded": (source, other[1] + target),
        }[kinds[-1]]
        lines.append(" ||| ".join(map(" ".join, sides)) + "\n")
    return lines, kinds


def filtered(run, lines, flags=""):
    """The reason for each rejected line, by its index, and the messages."""
    Path("in.txt").write_text("".join(lines), "utf-8")
    result = run(f"filter in.txt -o kept.txt --rejected rejected.tsv {flags}")
    rows = [x.split("\t", 2) for x in Path("rejected.tsv").read_text("utf-8").splitlines(True)]
    reasons = {int(number) - 1: reason for number, reason, _ in rows}
    assert [text for *_, text in rows] == [lines[k] for k in reasons]
    kept = [x for k, x in enumerate(lines) if k not in reasons]
    assert Path("kept.txt").read_text("utf-8") == "".join(kept)
    return reasons, result.stderr


def check(reasons, kinds):
    every, found = Counter(kinds), Counter((x, reasons.get(k)) for k, x in enumerate(kinds))
    assert found["clean", None] >= 0.95 * every["clean"]
    assert found["name", None] == every["name"]
    for kind, reason in REASONS.items():
        assert found[kind, None] <= 0.08 * every[kind], kind
        assert found[kind, reason] >= 0.8 * every[kind], kind


@pytest.mark.parametrize(("noise", "shared"), [(0, 0), (0.45, 0), (0.2, 0.5)])
def test_translations_are_kept_and_noise_is_named(run, noise, shared):
    lines, kinds = invented(1000, noise, shared)
    reasons, messages = filtered(run, lines)
    check(reasons, kinds)
    assert messages.startswith(f"Kept {1000 - len(reasons):,} of 1,000 pairs.")
    assert all(f"{x} {count}" in messages for x, count in Counter(reasons.values()).items())


def test_a_corpus_beyond_its_samples_and_its_memory(run, monkeypatch):
    for module in selections, verdicts:
        monkeypatch.setattr(module, "BLOCK_WORDS", 10_000)
    monkeypatch.setattr(verdicts, "EXAMPLES", 1000)
    monkeypatch.setattr(verdicts, "TRAINING_WORDS", 15_000)
    lines, kinds = invented(3000, 0.3)
    reasons, _ = filtered(run, lines)
    check(reasons, kinds)
    assert filtered(run, lines, "--memory 0 --scratch . --threads 2")[0] == reasons


def test_a_corpus_that_cannot_be_judged_says_so(run):
    lines, kinds = invented(100, 0.3)
    reasons, messages = filtered(run, lines * 5)
    assert "too small" in messages
    assert {kinds[k % 100] for k in reasons} == {"copy", "near copy", "exchanged", "same language"}
    sides = [x.split("|||") for x in invented(400, 0)[0]]
    reasons, messages = filtered(run, [f"{x[0]}|||{sides[k - 1][1]}" for k, x in enumerate(sides)])
    assert "Check that the lines match" in messages
    assert not reasons
    reasons, messages = filtered(run, [f"word{k} ||| mot{k % 9}\n" for k in range(400)])
    assert "a side of one word" in messages
    assert not reasons


def test_raw_text_is_split_but_kept_as_it_came(run):
    lines, kinds = invented(1000, 0.2)
    glued = [
        x
        if kind == "name"
        else "|||".join(",".join(side.split()) for side in x.split("|||")) + "\n"
        for x, kind in zip(lines, kinds, strict=True)
    ]
    check(filtered(run, glued, "--raw")[0], kinds)


@pytest.mark.slow
def test_on_a_gpu(run, gpu):
    lines, kinds = invented(500, 0.2)
    check(filtered(run, lines, "--device cuda")[0], kinds)


def test_on_russian(run, data):
    lines = (data / "words/xlwa-ru/corpus.txt").read_text("utf-8").splitlines(True)
    pairs, spoilt = [[y.split() for y in x.split("|||")] for x in lines], range(0, len(lines), 5)
    for k in spoilt:
        (source, target), other = pairs[k], pairs[k - 1][1]
        target = [source, other, target[len(target) // 2 :], target + other][k % 4]
        lines[k] = f"{' '.join(source)} ||| {' '.join(target)}\n"
    rejected = {*filtered(run, lines)[0]}
    assert len(rejected & {*spoilt}) >= 0.92 * len(spoilt)
    assert len(rejected - {*spoilt}) <= 0.05 * (len(lines) - len(spoilt))


def test_bad_and_empty_lines_are_accounted_for(run):
    lines = ["a  b ||| x\n", "\n", "no bars\n", "c |||\n", "a b c ||| x y z\n"]
    reasons, _ = filtered(run, lines, "--skip-bad-lines --max-cells 8")
    assert reasons == dict.fromkeys([1, 2, 4], "blank or bad line") | {3: "empty side"}
    assert "line 3" in run("filter in.txt", fails=True).stderr
    assert filtered(run, ["|||\n"])[0] == {0: "blank"}


def test_two_files_and_standard_input(run):
    Path("text.fr").write_text("le chien\nrien\nun chat\n")
    command = "filter - text.fr --target-output kept.fr.gz --rejected rejected.txt"
    assert run(command, stdin="the dog\n\na cat\n").stdout == "the dog\na cat\n"
    assert gzip.decompress(Path("kept.fr.gz").read_bytes()) == b"le chien\nun chat\n"
    assert Path("rejected.txt").read_text() == "2\tempty side\t\trien\n"


def test_other_formats_stay_as_they_are(run):
    Path("in.csv").write_text('id,en,fr\n1,"yes, now",oui\n2,no,\n')
    run("filter in.csv --columns en,fr -o kept.csv --rejected rejected")
    assert Path("kept.csv").read_text() == 'id,en,fr\n1,"yes, now",oui\n'
    assert Path("rejected").read_text() == "3\tempty side\t2,no,\n"
    records = [json.dumps({"en": "yes", "fr": x}) + "\n" for x in ("", "oui")]
    run("filter - -o kept.jsonl", stdin="".join(records))
    assert Path("kept.jsonl").read_text() == records[1]
    assert "End the name in .jsonl" in run("filter kept.jsonl -o new.txt", fails=True).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o new.tmx", "keep the format of corpus.txt. End the name in .txt"),
        ("-o new.tsv.gz", "keep the format of corpus.txt"),
        ("--rejected new.csv", "End the name in .tsv"),
        ("--rejected -", "two results would be written to standard output"),
        ("--rejected corpus.txt", "would overwrite its input"),
        ("typos.tsv -o new", "--target-output FILE"),
        ("--target-output new", "for a corpus in two files"),
    ],
)
def test_outputs_that_would_mislead_are_refused(run, arguments, message):
    assert message in run(f"filter corpus.txt {arguments}", fails=True).stderr
    assert not [*Path().glob("new*")]
