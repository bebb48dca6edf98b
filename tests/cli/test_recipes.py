import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import torchalign as ta

ROOT = Path(__file__).parents[2]
RECIPE = 'kind = "edit"\ndata = "typos.tsv"\noutput = "model"\n'


def test_the_command_line_overrides_a_recipe(run, monkeypatch):
    monkeypatch.setenv("UNITS", "word")
    Path("r.toml").write_text(RECIPE + 'iterations = 2\nsmoothing = 1\ntarget-units = "$UNITS"')
    run("train --config r.toml")
    model = ta.load("model")
    assert (len(model.history), model.smoothing, model.target_units) == (2, 1, "word")
    run("train --config=r.toml --iterations 1 -o other")
    assert (len(ta.load("other").history), ta.load("other").smoothing) == (1, 1)


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        (RECIPE + "iteratoins = 2", "r.toml: unknown key 'iteratoins'. Did you mean 'iterations'?"),
        (RECIPE.replace("kind", "knid"), "Did you mean 'kind'?"),
        (RECIPE.replace("edit", "ibm"), "Did you mean 'ibm1'?"),
        (RECIPE + "null = true", "unknown key 'null'"),
        (RECIPE + "iterations = 2.5", "iterations must be a whole number"),
        (RECIPE + 'hard = "no"', "hard must be true or false"),
        (RECIPE + "smoothing = -1", "r.toml: smoothing: -1.0 is not in the range"),
        (RECIPE + "iterations", "r.toml is not valid TOML"),
        (RECIPE.replace("typos", "$NOWHERE/typos"), "environment variable NOWHERE"),
        ('data = "typos.tsv"', "needs a key 'kind'"),
        ('kind = "edit"\noutput = "model"', "Missing argument 'DATA'"),
    ],
)
def test_bad_recipes_are_named(run, recipe, message):
    Path("r.toml").write_text(recipe)
    assert message in run("train --config r.toml", fails=True).stderr


RECIPES = [
    pytest.param(x, id=x.stem, marks=[pytest.mark.slow] * ("TORCHALIGN_DATA" in x.read_text()))
    for x in sorted((ROOT / "configs").glob("*.toml"))
]


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_runs(run, request, recipe):
    shutil.copytree(ROOT / "configs", "configs")
    if "TORCHALIGN_DATA" in recipe.read_text():
        request.getfixturevalue("data")
    elif "prepare_data" in recipe.read_text():
        subprocess.run([sys.executable, ROOT / "scripts/prepare_data.py"], check=True)
    smaller = ""
    if neural := "neural" in recipe.stem:
        data = Path(os.path.expandvars(tomllib.loads(recipe.read_text())["data"]))
        Path("sample").write_bytes(b"".join(data.read_bytes().splitlines(True)[::500]))
        smaller = "sample --epochs 1 --width 4"
    run(f"train --config configs/{recipe.name} --iterations 2 {smaller}")
    model = ta.load(f"checkpoints/{recipe.stem}.safetensors")
    assert model.settings.get("neural", False) == neural
    if model.kind == "speller":
        assert model.correct("a fotograph") == "a photograph"
    else:
        assert model.perplexities[-1] < model.perplexities[-2]


def test_a_variable_is_not_needed_once_it_is_overridden(run):
    Path("r.toml").write_text(RECIPE.replace("typos", "$NOWHERE/typos"))
    assert run("train --config r.toml typos.tsv").output == ""
    assert "--smoothing" in run("train --config r.toml --help").stdout


def test_keys_are_named_as_flags_and_a_repeated_flag_takes_a_list(run):
    common = 'data = "typos.tsv"\noutput = "model"\n'
    Path("r.toml").write_text(common + 'kind = "ngram"\nsave-arpa = "model.arpa"')
    run("train --config r.toml")
    assert "\\data\\" in Path("model.arpa").read_text()
    run("train hmm typos.tsv --states 2 -o first")
    fixed = 'kind = "hmm"\ninit = "first"\nfixed = ["start", "transition"]'
    Path("r.toml").write_text(common + fixed)
    run("train --config r.toml")
    run("train hmm typos.tsv --init first --fixed start --fixed transition -o other")
    assert Path("model").read_bytes() == Path("other").read_bytes()
