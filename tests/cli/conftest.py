from pathlib import Path

import pytest
from click.testing import CliRunner

from torchalign.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, threads):
    """Runs a command in a folder with two small data files. Failure must be a clean one."""
    monkeypatch.chdir(tmp_path)
    Path("typos.tsv").write_text("kat\tcat\n\nkoat\tcoat\ncatt\tcat\n", "utf-8")
    corpus = "dangerous dog ||| chien méchant\n\nsmall dog ||| petit chien\ndog |||\n"
    Path("corpus.txt").write_text(corpus, "utf-8")

    def invoke(command, fails=False, stdin=None):
        result = CliRunner().invoke(main, command, input=stdin, catch_exceptions=False)
        assert bool(result.exit_code) == fails, result.output
        return result

    return invoke
