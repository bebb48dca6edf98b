"""The flags that describe files, and the surroundings of a process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SHEET = "Typos;;\nid;wrong;right\n1;kafé;café\n2;teh;the\n".encode("cp1252")


def test_each_message_names_the_next_flag(run):
    Path("a b.csv").write_bytes(SHEET)
    command = "distance 'a b.csv'"
    for flag in "--encoding cp1252", "--skip-lines 1", "--columns 1,2":
        assert flag in run(command, fails=True).stderr
        command += f" {flag}"
    result = run(command.replace("1,2", "wrong,right"))
    assert (result.stdout, result.stderr) == ("1\n2\n", "")


def test_flags_describe_the_data_unless_another_file_is_named(run):
    Path("costs").write_text("my costs\nk\tc\t0.25\n")
    command, flags = "distance typos.tsv --costs costs", "--skip-lines 1 --apply-to costs"
    assert flags in run(f"{command} --skip-lines 1", fails=True).stderr
    assert run(f"{command} {flags}").stdout == "0.25\n0.0\n0.25\n1.0\n"
    assert "not one of this command's" in run(f"{command} --apply-to x", fails=True).stderr


def test_a_recipe_may_describe_its_data(run):
    Path("sheet").write_bytes(SHEET)
    settings = 'data="sheet"\nencoding="cp1252"\nskip_lines=1\ncolumns="2,3"\napply_to="sheet"'
    Path("recipe").write_text(f'kind="edit"\nheader=true\n{settings}')
    run("train --config recipe -o model")
    assert run("inspect model é --top 1").stdout.startswith("é\té")


@pytest.mark.skipif(sys.platform == "win32", reason="sets a POSIX locale")
def test_an_ascii_locale_and_a_closed_pipe(run):
    Path("pairs").write_text("été\tete\n" * 30_000, "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    with subprocess.Popen(
        [sys.executable, "-m", "torchalign", "distance", "pairs", "--show", "table"],
        env=os.environ | ascii_only,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        assert "é".encode() in process.stdout.read(200)
        process.stdout.close()
        assert process.stderr.read() == b""
