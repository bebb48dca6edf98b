"""Transcripts in every format give the rate of their words."""

import json
import random
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import pytest

import torchalign as ta
from tests.cli.conftest import run as run
from torchalign import read_transcripts

CUES = "00:00:01,000 --> 00:00:02,000", "00:00:03,000 --> 00:00:04,500"
VTT = [x.replace(",", ".") for x in CUES]
FILES = {
    "ctm": ";; note\nrec 1 0.0 0.5 the 0.9\nrec 1 1.0 0.5 sat\nrec 1 0.5 0.5 WORD\nrec 1 2 1 12\n",
    "stm": "rec A spk 0.0 1.5 <o,f0,male> the WORD\nrec A spk 2 3 sat 12\n",
    "subtitles srt": f"1\n{CUES[0]}\n<i>the</i>\nWORD\n\n2\n{CUES[1]}\nsat\n12\n",
    "subtitles vtt": f"WEBVTT\n\nNOTE a note\n\n{VTT[0]} align:start\n<v Ann>the WORD\n\n"
    f"NOTE more\n\nsecond\n{VTT[1]}\nsat&nbsp;<00:00:04.000>12\n",
    "subtitles ass": "[Script Info]\nScriptType: v4.00+\n\n[Events]\nFormat: Layer, Start, End, "
    "Style, Name, MarginL, MarginR, MarginV, Effect, Text\n"
    "Dialogue: 0,0:00:01.00,0:00:02.00,Default,,0,0,0,,{\\i1}the WORD\\Nsat 12\n",
    "timed whisper": "[00:00.000 --> 00:02.000]  the WORD\n[00:02.000 --> 00:03.000]  sat 12\n",
    "timed tsv": "start\tend\ttext\n0\t2000\tthe WORD\n2000\t3000\tsat 12\n",
    "timed labels": "0.000000\t2.000000\tthe WORD\n2.000000\t3.500000\tsat 12\n",
    "timed samples": "0 3050 the\n3050 5723 WORD\n5723 8000 sat\n8100 9000 12\n",
    "nlp": "token|speaker|ts|endTs\nthe|1||\nWORD|1||\nsat|1||\n12|1||\n",
    "bars": "clip_001|the WORD\nclip_002|sat 12\n",
    "bars speakers": "a.wav|7|the WORD\nb.wav|7|sat 12\n",
    "bars header": "file_name|transcription\nclip_001|the WORD\n|\nclip_002|sat 12\n",
    "bars names": "intro|the WORD\noutro|sat 12\n",
    "bars spaced": "clip_001 | the WORD\nclip_002 | sat 12\n",
    "bars quoted": '"clip_001"|"the WORD"\n"clip_002"|"sat 12"\n',
    "bars closed": "clip_001|the WORD|\nclip_002|sat 12|\n",
    "json lines": '{"id": "a", "text": "the WORD"}\n{"id": "b", "text": "sat 12", "n": 1}\n',
    "json list": '[\n {"text": "the WORD"},\n {"text": "sat 12"}\n]\n',
    "json strings": '["the WORD", "sat 12"]',
    "json by id": '{"a": "the WORD", "b": "sat 12"}',
    "json whisper": '{"text": "", "segments": [{"text": " the WORD"}, {"text": " sat 12"}]}',
    "trn": "the WORD (spk_1 -1234)\nsat 12 (spk_2 -7.5)\n",
}


def report(run, reference, hypothesis, flags=""):
    Path("ref").write_text(reference, "utf-8")
    Path("hyp").write_text(hypothesis, "utf-8")
    return json.loads(run(f"wer ref hyp --json {flags}").stdout)


@pytest.mark.parametrize("name", FILES)
def test_only_the_words_count(run, name):
    found = report(run, *(FILES[name].replace("WORD", x) for x in ("cat", "dog")))
    assert (found["format"], found["errors"], found["length"]) == (name.split()[0], 1, 4)


@pytest.mark.parametrize("name", ["ctm", "subtitles srt", "timed whisper", "json whisper"])
def test_one_recording_against_plain_lines(run, name):
    found = report(run, "the\ncat sat\n12\n", FILES[name].replace("WORD", "dog"))
    assert (found["errors"], found["length"]) == (1, 4)


def test_formats_with_ids_go_together(run):
    found = report(run, FILES["json lines"], "b sat 12\na the dog\n")
    assert (found["format"], found["errors"], found["length"]) == ("json, kaldi", 1, 4)
    manifest = '{"audio_filepath": "a.wav", "text": "a cat", "pred_text": "a dog"}\n'
    assert report(run, manifest, manifest)["errors"] == 1


@pytest.mark.parametrize(
    "text",
    [
        *("a|b is a choice\nso is c|d\n", "the|DT cat|NN\na|DT dog|NN\n", "I | A M |\nA | B E |\n"),
        *(
            "flight 1 20 30 left\n",
            "[noise] yes\n",
            "1 2 3 go\n{ x }\n",
            "yes,please\nno,thanks all\nso be it\n",
        ),
    ],
)
def test_prose_stays_plain(run, text):
    found = report(run, text, text)
    assert (found["format"], found["length"]) == ("plain", len(text.split()))


def test_the_flag_overrides_the_guess(run):
    assert report(run, FILES["bars"], FILES["bars"], "--input-format plain")["format"] == "plain"


def test_a_broken_line_is_named(run):
    Path("ref").write_text(FILES["ctm"] + "rec 1 oops\n")
    assert "ref, line 6: expected a recording" in run("wer ref ref", fails=True).stderr


@pytest.mark.parametrize("row", ["{0},{1}", "{1},{0}", "{0},{2},{1}"])
def test_the_advice_for_a_table_works(run, row):
    for name, word in ("ref.csv", "cat"), ("hyp.csv", "dog"):
        rows = ("speaker", "text", "score"), ("ann", f"the {word}", 1), ("bob", "sat down", 2)
        Path(name).write_text("\n".join(row.format(*x) for x in rows))
    advice = re.findall(r"--columns [\d,]*\d", run("wer ref.csv hyp.csv", fails=True).stderr)
    assert advice
    assert all("WER\t25.00" in run(f"wer ref.csv hyp.csv {x}").stdout for x in advice)


@pytest.mark.parametrize(
    "text",
    [
        'clip_001,the WORD\nclip_002,"sat, 12"\n',
        "the WORD|clip_001\nsat 12|clip_002\n",
        "a.mp3\t1.5\tthe WORD\nb.mp3\t2.5\tsat 12\n",
        "client_id\tpath\tsentence\tvotes\nab\ta.mp3\tthe WORD\t2\nab\tb.mp3\tsat 12\t1\n",
        "My clips\n" + FILES["bars"],
        "My words\n" + FILES["ctm"],
    ],
)
def test_the_advice_for_ids_and_titles_works(run, text):
    Path("ref").write_text(text.replace("WORD", "cat"))
    Path("hyp").write_text(text.replace("WORD", "dog"))
    advice = re.search(r"[Pp]ass (--.*?)(, or|$)", run("wer ref hyp", fails=True).stderr)[1]
    found = json.loads(run(f"wer ref hyp --json {advice}").stdout)
    assert (found["errors"], found["length"]) == (1, 4)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ('#!MLF!#\n"*/a.lab"\nthe\n.\n', "HTK"),
        ('( arctic_a0001 "the cat" )\n', "Festival"),
        ("[ar:Ann]\n[00:01.00]the cat\n", "LRC"),
        ("0:00:01.000,0:00:02.000\nthe cat\n", "SBV"),
    ],
)
def test_formats_that_are_not_read_are_named(run, text, name):
    Path("ref").write_text(text)
    assert name in run("wer ref ref", fails=True).stderr
    assert report(run, text, text, "--input-format plain")["length"] == len(text.split())


def test_references_without_words(run):
    Path("ref.csv").write_text("id,text\nu1,the cat\nu2,a dog\n")
    assert "no reference has a word" in run("wer ref.csv ref.csv --columns 1").stderr


def test_a_script_without_spaces(run):
    Path("ref").write_text("今天天气很好\n", "utf-8")
    assert "--units char" in run("wer ref ref").stderr
    assert not run("wer ref ref --units char").stderr


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("“Don\u2019t,” he said—twice.", "don't he said twice"),
        ("STRASSE Straße ﬁn", "strasse strasse fin"),
        ("3.5% of 1,000.", "3.5 of 1,000"),
        ("नमस्ते। ¿Qué?", "नमस्ते qué"),
        ("你好\uff0c世界。", "你好世界"),
    ],
)
def test_normalizing(text, plain):
    found = ta.error_rate(text, plain, normalize=True).alignment(0)
    assert [(x.kind, x.source) for x in found.operations] == [("match", x) for x in plain.split()]


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs NIST's SCTK")
@pytest.mark.parametrize("seed", range(5))
def test_stm_against_ctm_as_sclite_scores_it(run, seed):
    draw, segments, words = random.Random(seed), [], []
    for name in "rec1 A", "rec1 B", "rec2 A":
        for k in range(6):
            text = " ".join(draw.choices("abc", k=draw.randrange(5)))
            text = draw.choice([text] * 4 + ["IGNORE_TIME_SEGMENT_IN_SCORING", "a { b / @ }"])
            segments.append(
                f"{name} spk {10 * k + 2}.00 {10 * k + draw.choice([8, 12])}.00 {text}\n"
            )
        starts = sorted(draw.sample(range(260), 25))
        words += [
            f"{name} {x / 4:.2f} {draw.choice([0.2, 0.5])} {draw.choice('abc')}\n" for x in starts
        ]
    found = report(run, "".join(segments), "".join(words), "--sclite")
    command = "sctk sclite -r ref stm -h hyp ctm -o rsum stdout"
    row = re.search(r"\| *Sum *\|.*", subprocess.check_output(command.split(), text=True))[0]
    names = "length", "hits", "substitutions", "deletions", "insertions"
    assert [found[x] for x in names] == [*map(int, re.findall(r"\d+", row))][1:6]


@pytest.mark.parametrize("name", FILES)
def test_damaged_files_give_a_result_or_an_input_error(tmp_path, name):
    draw, path, read = random.Random(0), tmp_path / "file", 0
    for _ in range(150):
        content = bytearray(FILES[name].encode())
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(content))
            content[at : at + draw.randrange(3)] = bytes([draw.choice(b'\n\t |*.:0{["<,\xff')])
        path.write_bytes(content)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = read_transcripts(path, path)
        except ta.InputError:
            continue
        assert len(found.references) == len(found.hypotheses)
        read += 1
    assert read
