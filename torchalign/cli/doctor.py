"""``torchalign doctor``."""

import click
from click.core import ParameterSource

from torchalign.cli import options
from torchalign.cli.command import Command


@click.command(cls=Command)
@options.computes
def doctor(device: str) -> None:
    """Show versions and devices, then check and time each back end.

    It examines the CPU and every CUDA device, or only the one that --device names. The first run
    compiles kernels, which takes a while.
    """
    import torch

    from torchalign.tasks.doctor import all_devices, examine

    chosen = click.get_current_context().get_parameter_source("device") != ParameterSource.DEFAULT
    for line in examine([torch.empty(0, device=device).device] if chosen else all_devices()):
        click.echo(line)
