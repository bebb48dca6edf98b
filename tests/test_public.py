"""The names that programs may rely on. `public.txt` has those of all releases."""

import inspect
from pathlib import Path

import click

import torchalign as ta
from torchalign.cli import main


def parameters(function):
    """Positional ones have their place after them."""
    listed = inspect.signature(function).parameters.values()
    listed = [x for x in listed if x.name != "self"]
    return [
        x.name if x.kind == x.KEYWORD_ONLY else f"{x.name}@{k}" for k, x in enumerate(listed, 1)
    ]


def members(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{x}", y) for x, y in members(value))
        elif value is ta.InputError:
            yield name, []
        else:
            yield name, parameters(value)
        classes = [x for x in getattr(value, "__mro__", ()) if "torchalign" in x.__module__]
        for member in sorted({x for own in classes for x in vars(own) if x[0] != "_"}):
            found = getattr(value, member)
            yield f"{name}.{member}", parameters(found) if callable(found) else []


def flags(name, command):
    options = [x for x in command.params if isinstance(x, click.Option)]
    yield name, [flag for x in options for flag in [*x.opts, *x.secondary_opts]]
    for own, child in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {own}", child)


def surface():
    return dict([*members(ta), *flags("torchalign", main)])


def test_no_released_name_argument_or_flag_is_lost():
    found = surface()
    for line in Path(__file__).with_name("public.txt").read_text("utf-8").splitlines():
        name, _, words = line.partition(":")
        assert {*words.split()} <= {*found[name]}, name


def test_only_public_names_are_listed():
    assert {*dir(ta)} == {*ta.__all__, "__version__"}
    assert dir(ta.nn) == ["NeuralEditLoss", "SoftDTWLoss", "SoftEditDistanceLoss"]
