import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.conftest import run as run
from tests.models.translation.test_aligner import translated

ROOT = Path(__file__).parents[2]


@pytest.fixture
def text(run):
    """Writes the file `text`, with noisy pairs and a blank line, in the working folder."""
    pairs = translated(240, words=90)[0]
    lines = [
        f"{' '.join(source)}\t{' '.join(target[k % 3 :])}"
        for k, (source, target) in enumerate(pairs)
    ]
    Path("text").write_text("\n".join([*lines[:5], "", *lines[5:], ""]), "utf-8")


@pytest.fixture
def start():
    """Starts Python with arguments. What still runs at the end of the test is ended."""
    started = []

    def popen(*arguments, **environment):
        environment = (
            os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"} | environment
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(
            subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **pipes)
        )
        return started[-1]

    yield popen
    for process in started:
        process.kill()
        process.communicate()
