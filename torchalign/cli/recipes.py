"""Recipes: TOML files that hold a training command's kind, arguments and options."""

import os
import re
import tomllib
from collections.abc import Mapping
from functools import partial
from typing import Any

import click

from torchalign.data.io.text import read_lines
from torchalign.errors import InputError, suggestion

_TYPES: dict[type, tuple[str, tuple[type, ...]]] = {
    click.types.BoolParamType: ("true or false", (bool,)),
    click.types.IntParamType: ("a whole number", (int,)),
    click.types.FloatParamType: ("a number", (int, float)),
    click.ParamType: ("a string", (str,)),
}


def read_recipe(path: str, commands: Mapping[str, click.Command]) -> tuple[str, dict[str, Any]]:
    """The kind that a recipe trains, and the defaults that it gives that kind's command."""
    try:
        recipe = tomllib.loads("\n".join(read_lines(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    kind = recipe.get("kind")
    if kind is not None and str(kind) not in commands:
        raise InputError(f"{path}: unknown kind {kind!r}. {suggestion(str(kind), commands)}")
    candidates = commands.values() if kind is None else [commands[kind]]
    every = [x for command in candidates for x in command.params]
    parameters = {y[2:].replace("-", "_"): x for x in every for y in x.opts if y.startswith("--")}
    parameters |= {x.name: x for x in every if x.name}
    defaults = {}
    for key, value in recipe.items():
        name = key.replace("-", "_")
        if name in parameters:
            check = partial(_checked, f"{path}: {key}", parameters[name], value)
            # A variable is needed only if no flag overrides its key, which click finds out.
            defaults[str(parameters[name].name)] = check if "$" in str(value) else check()
        elif key != "kind":
            raise InputError(
                f"{path}: unknown key {key!r}. {suggestion(name, ['kind', *parameters])}"
            )
    if kind is None:
        raise InputError(f"{path} needs a key 'kind', which is one of {', '.join(commands)}")
    return kind, defaults


def _checked(where: str, parameter: click.Parameter, value: Any) -> Any:
    if parameter.multiple and isinstance(value, list):
        return [y for x in value for y in _checked(where, parameter, x)]
    wanted, types = next(x for kind, x in _TYPES.items() if isinstance(parameter.type, kind))
    if type(value) not in types:
        raise InputError(f"{where} must be {wanted}, got {value!r}")
    if isinstance(value, str):
        for name in re.findall(r"\$\{?(\w+)", value):
            if name not in os.environ:
                raise InputError(f"{where} needs the environment variable {name}, which is not set")
        value = os.path.expanduser(os.path.expandvars(value))
    try:
        converted = parameter.type.convert(value, None, None)
        return [converted] if parameter.multiple else converted
    except click.BadParameter as error:
        raise InputError(f"{where}: {error.message}") from None
