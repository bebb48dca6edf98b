#!/usr/bin/env bash
# Runs the tests marked any_triton on other versions of Triton.
#   scripts/test_triton.sh 3.2.0 newest
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/setup.sh dev

for version in "$@"; do
    folder=.venv/tritons/$version
    requirement=triton==$version
    if [ "$version" = newest ]; then
        requirement=triton
        rm -rf "$folder"
    fi
    [ -d "$folder" ] || pip install --quiet --disable-pip-version-check --no-deps --target "$folder" "$requirement"
    export PYTHONPATH=$PWD/$folder
    python -c 'import triton; print("Triton", triton.__version__)'
    scripts/test.sh -m any_triton tests/kernels
done
