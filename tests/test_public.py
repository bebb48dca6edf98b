"""The names that programs may rely on. `public.txt` has those of all releases."""

import inspect
from pathlib import Path

import click
import pytest
import torch

import torchalign as ta
from torchalign.cli import main

NOT_CALLED = "InputError", "TorchalignWarning", "Corpus", "ErrorRate", "Hit", "Marginals"
"""Users catch these or are given them. How they are made may change."""
INTERNAL = [
    *(f"Corpus.{x}" for x in ["source", "target", "whole", "shard", "store", "texts", "text"]),
    *(f"Corpus.{x}" for x in ["blocks", "in_vocabularies", "with_symbols", "reserving"]),
]


def described(name, default, required):
    return name if required else f"{name}={''.join(repr(default).split())}"


def parameters(function):
    """Positional ones have their place after them, and optional ones their default."""
    listed = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    return [
        described(
            x.name if x.kind == x.KEYWORD_ONLY else f"{x.name}@{k}",
            None if x.default is x.empty else x.default,
            x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD),
        )
        for k, x in enumerate(listed, 1)
    ]


def members(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{x}", y) for x, y in members(value))
        elif name in NOT_CALLED:
            yield name, []
        else:
            yield name, parameters(value)
        classes = [x for x in getattr(value, "__mro__", ()) if "torchalign" in x.__module__]
        fields = getattr(value, "__dataclass_fields__", ())
        names = {*fields, *(x for own in classes for x in vars(own))}
        for member in sorted(x for x in names if x[0] != "_" and f"{name}.{x}" not in INTERNAL):
            found = getattr(value, member, None)
            yield f"{name}.{member}", parameters(found) if callable(found) else []


def flags(name, command):
    words = []
    arguments = [x for x in command.params if isinstance(x, click.Argument)]
    for x in command.params:
        names = [f"@{arguments.index(x) + 1}"] if x in arguments else [*x.opts, *x.secondary_opts]
        default = x.to_info_dict()["default"]
        words += [described(name, default, x.required) for name in names]
    yield name, words
    for own, child in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {own}", child)


def surface():
    return dict([*members(ta), *flags("torchalign", main)])


def breaks(released, found):
    """What a program written against the released words would trip on."""
    added = [x for x in found if x not in released and "=" not in x]
    return [*(f"lost {x}" for x in released if x not in found), *(f"needs {x}" for x in added)]


def released():
    lines = Path(__file__).with_name("public.txt").read_text("utf-8").splitlines()
    return {name: words.split() for name, _, words in (x.partition(":") for x in lines)}


def test_released_calls_still_work_and_mean_the_same():
    found = surface()
    for name, words in released().items():
        assert breaks(words, found[name]) == [], name


def test_every_public_name_is_on_the_list():
    """To add them, run this file."""
    assert surface() == released()


def test_what_counts_as_a_break():
    words = parameters(lambda a, b=1, *, c=None: 0)
    assert breaks(words, parameters(lambda a, b=1, d=2, *, c=None, e=3: 0)) == []
    assert breaks(words, parameters(lambda a, b=2, *, c=None: 0)) == ["lost b@2=1"]
    assert breaks(words, parameters(lambda a, b=1, *, c=None, d: 0)) == ["needs d"]
    assert breaks(words, parameters(lambda a, d=2, b=1, *, c=None: 0)) == ["lost b@2=1"]


def test_only_public_names_are_listed():
    assert {*dir(ta)} == {*ta.__all__, "__version__"}
    assert all(issubclass(getattr(ta.nn, x), ta.nn.loss.Loss) for x in dir(ta.nn))
    assert len(dir(ta.nn)) == 6


def test_results_have_public_types():
    lattice, chain = ta.Lattice(torch.rand(1, 2, 2), -1, -1), torch.zeros(1, 1, 1)
    for result in (
        ta.align("a", "b"),
        ta.align("a", "b").operations[0],
        ta.lcs("a", "b"),
        ta.nearest(["a"], ["b"]),
        ta.error_rate("a", "b"),
        ta.alignment_error_rate([[]], [[(0, 0)]]),
        ta.align_sentences(["a"], ["b"], method="gale-church")[0],
        lattice.marginals(),
        lattice.best(),
        ta.Chain(chain[0], chain, chain).best(),
    ):
        assert getattr(ta, type(result).__name__) is type(result)


def test_every_warning_has_the_library_s_category():
    with pytest.warns(ta.TorchalignWarning, match="not seen") as caught:
        ta.IBMModel1().fit([("a", "b")]).score([("c", "b")])
    assert issubclass(caught[0].category, UserWarning)
    sources = Path(ta.__file__).parent.rglob("*.py")
    assert [x.name for x in sources if "warnings.warn(" in x.read_text("utf-8")] == ["errors.py"]


if __name__ == "__main__":
    test_released_calls_still_work_and_mean_the_same()
    lines = [" ".join([f"{name}:", *words]) + "\n" for name, words in surface().items()]
    Path(__file__).with_name("public.txt").write_text("".join(lines), "utf-8")
