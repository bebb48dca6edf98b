#!/usr/bin/env bash
# Installs the last commit from a wheel and from its git URL, and trains with each elsewhere.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/setup.sh dev
root=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$root" clone
python -m build --outdir dist clone > build.log 2>&1 || { cat build.log; exit 1; }
rm -rf clone
for source in dist/*.whl "git+file://$root"; do
    # The dependencies come from .venv, behind the installed copy.
    pip install --quiet --disable-pip-version-check --no-deps --target site "$source"
    export PYTHONPATH=$scratch/site
    python -c 'import sys, torchalign; sys.exit(not torchalign.__file__.startswith(sys.argv[1]))' "$PYTHONPATH"
    site/bin/torchalign train ibm1 "$root/configs/samples/phrases.txt" -o model
    site/bin/torchalign inspect model dog --top 1 | grep chien
    rm -rf site model
done
