"""Output that survives other runs, and keeps to what its name says."""

import bz2
import gzip
import lzma
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.conftest import run as run
from torchalign.data.io.output import open_lines, replacing
from torchalign.errors import InputError


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("XZ", lzma)])
def test_a_suffix_gives_its_compression(tmp_path, suffix, module):
    with open_lines(path := tmp_path / f"out.{suffix}") as write:
        write(["é", "b"])
        write(["c"])
    assert module.decompress(path.read_bytes()).decode() == "é\nb\nc\n"


def test_an_archive_that_is_not_offered_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.zst is not offered"), open_lines(tmp_path / "a.zst"):
        pass
    assert not any(tmp_path.iterdir())


def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "out").touch(0o600)
    with replacing(path) as file:
        assert {x.stat().st_mode & 0o777 for x in tmp_path.iterdir()} == {0o600}
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_two_writers_both_end_and_only_leftovers_are_removed(tmp_path):
    path = tmp_path / "out"
    (tmp_path / ".out.0123abcd.tmp").touch()
    with replacing(path) as slow:
        slow.write(b"slow")
        with replacing(path) as quick:
            quick.write(b"quick")
        assert path.read_bytes() == b"quick"
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"slow"]


def test_standard_input_is_not_written_over(tmp_path):
    (path := tmp_path / "links").write_text("0-0\n")
    (tmp_path / "other").write_text("0-1\n")
    command = [
        sys.executable,
        "-m",
        "torchalign",
        "symmetrize",
        "-",
        tmp_path / "other",
        "-o",
        path,
    ]
    with path.open() as file:
        result = subprocess.run(command, stdin=file, capture_output=True, text=True)
    assert "would overwrite its input, standard input" in result.stderr
    assert path.read_text() == "0-0\n"


def test_a_recipe_is_not_written_over(run):
    Path("pairs").write_text("a ||| b\n")
    Path("recipe.toml").write_text('kind = "ibm1"\ndata = "pairs"\n')
    result = run("train --config recipe.toml -o recipe.toml", fails=True)
    assert "would overwrite its input, recipe.toml" in result.stderr


def test_escape_sequences_are_shown_on_a_terminal_and_kept_in_a_pipe(capsys, monkeypatch, run):
    for terminal, expected in (False, "a\x1b[2J\tb\n"), (True, "a\\x1b[2J\tb\n"):
        monkeypatch.setattr(sys.stdout, "isatty", lambda terminal=terminal: terminal)
        with open_lines(None) as write:
            write(["a\x1b[2J\tb"])
        assert capsys.readouterr().out == expected
    assert "\\x1b]0;" in run(["wer", "\x1b]0;title\x07", "-"], fails=True).stderr
