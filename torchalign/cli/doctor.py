"""``torchalign doctor``."""

import click
from click.core import ParameterSource

from torchalign.cli import options
from torchalign.cli.command import Command


@click.command(cls=Command)
@click.option(
    "--full",
    is_flag=True,
    help="Check every kernel, and time each job against the reference and plain torch. This "
    "takes some minutes.",
)
@options.output
@options.computes
def doctor(full: bool, output: str | None, device: str) -> None:
    """Show versions and devices, then check and time each back end.

    It examines the CPU and every CUDA device, or only the one that --device names.
    """
    import torch

    from torchalign.tasks.doctor import all_devices, examine

    chosen = click.get_current_context().get_parameter_source("device") != ParameterSource.DEFAULT
    with options.writing(output) as write:
        devices = [torch.empty(0, device=device).device] if chosen else all_devices()
        for line in examine(devices, full):
            write([line])
