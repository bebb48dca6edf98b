"""The manual's examples run, and say what they print."""

import doctest
from pathlib import Path

import pytest

import torchalign as ta

ROOT = Path(__file__).parents[1]
PAGES = [
    x
    for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if ">>>" in x.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8").replace("```", "\n")
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_every_public_name_loads_and_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    for name in ta.__all__:
        assert getattr(ta, name).__doc__
        assert f"ta.{name}" in manual
