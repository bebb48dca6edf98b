"""``torchalign train``."""

from collections.abc import Callable
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, training
from torchalign.cli.command import RECIPES, TableCommand, writable
from torchalign.cli.recipes import read_recipe
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, warn
from torchalign.ranks import launch


class _Train(click.Group):
    """A recipe names the kind and sets defaults, which the rest of the command line overrides."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for k, arg in enumerate(args):
            name, equals, path = arg.partition("=")
            if name == "--config" and (equals or k + 1 < len(args)):
                ctx.meta[RECIPES] = [path := path if equals else args[k + 1]]
                kind, defaults = read_recipe(path, self.commands)
                args = args[:k] + args[k + (1 if equals else 2) :]
                if args and args[0] in self.commands and (given := args.pop(0)) != kind:
                    raise InputError(f"the recipe trains the kind {kind}, not {given}")
                ctx.default_map, args = {kind: defaults}, [kind, *args]
                break
        return super().parse_args(ctx, args)


@click.group(cls=_Train, subcommand_metavar="KIND DATA -o MODEL [ARGS]...")
@click.option("--config", metavar="FILE", expose_value=False, help="Run a TOML recipe.")
def train() -> None:
    """Train a model and write it to a file."""


model_option = click.option(
    "-o",
    "--output",
    metavar="MODEL",
    required=True,
    callback=writable,
    help="The model file to write.",
)


def trains(iterations: int | None) -> Callable[[Callable[..., None]], click.Command]:
    """Make a function into the command for one kind, with what all kinds take."""
    return options.together(
        train.command(cls=TableCommand),
        click.argument("data"),
        click.argument("target", required=False),
        model_option,
        training.loop_options(iterations),
        options.shared,
    )


@trains(iterations=20)
@click.option("--hard/--soft", help="Count only the best path of each pair, or all paths.")
@click.option(
    "--smoothing",
    type=click.FloatRange(0),
    default=0.01,
    help="A number that is added to every count.",
)
@click.option(
    "--init",
    type=click.Choice(["copy", "uniform"]),
    default="copy",
    help="Start by preferring to copy symbols, or with no preference.",
)
@options.pair_units
def edit(init: str, smoothing: float, source_units: str, target_units: str, **common: Any) -> None:
    """An edit model, from lines of input<TAB>output.

    DATA holds the pairs, or only the inputs if TARGET holds the outputs.
    """
    units = {"source_units": source_units, "target_units": target_units}
    # Blank lines would teach it that empty pairs are common.
    fit(ta.EditModel(init=init, smoothing=smoothing, **units), keep_blank=False, **common)


@trains(iterations=5)
@click.option("--null/--no-null", default=True, help="Let target words come from no source word.")
def ibm1(null: bool, **common: Any) -> None:
    """IBM Model 1, t(target word | source word), from a parallel corpus.

    DATA holds lines of "source ||| target" or source<TAB>target, or only the sources if TARGET
    holds the targets.
    """
    fit(ta.IBMModel1(null=null), **common)


def fit(
    model: Any,
    data: str,
    target: str | None,
    output: str,
    device: str,
    verbose: bool,
    keep_blank: bool = True,
    **rest: Any,
) -> None:
    saving = training.checkpointing(rest, output)
    corpus = training.read(model, data, target, rest, keep_blank)
    if not keep_blank:
        _warn_of_empty_sides(corpus.whole.one_sided, display_name(data))
    with training.running(data, verbose, saving["checkpoint"]):
        model.to(device).fit(corpus, **saving, **rest)
        if not launch().rank:
            model.save(output)


def _warn_of_empty_sides(one_sided: list[Any], name: str) -> None:
    """They are valid pairs, but more often a cell that was left empty."""
    if count := sum(side.pairs for side in one_sided):
        first = min(number for side in one_sided for number in side.first)
        warn(
            f"{name}: pairs with an empty side ({count:,}) are learned as insertions or deletions "
            f"alone; the first is pair {first:,}"
        )
