#!/usr/bin/env bash
# Source this from the project's root: it makes .venv, installs an extra and activates it.
#   source scripts/setup.sh dev

python=${PYTHON:-python3}
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "torchalign needs Python 3.11 or later; set PYTHON to one" >&2
    return 1
fi
[ -x .venv/bin/pip ] || "$python" -m venv .venv
source .venv/bin/activate

stamp=.venv/installed-$1
if ! cat pyproject.toml constraints.txt | cmp -s - "$stamp"; then
    echo "Installing torchalign[$1] into .venv" >&2
    pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[$1]" >&2
    cat pyproject.toml constraints.txt > "$stamp"
fi
