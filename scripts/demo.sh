#!/usr/bin/env bash
# Sets up .venv, learns how English words are mistyped, and shows what it learned.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/setup.sh demo
model=checkpoints/edit-codespell.safetensors

python scripts/prepare_data.py
echo "Training on codespell's typos. The first run also compiles the kernels."
torchalign train --config configs/edit-codespell.toml

echo
echo "What is typed for a letter; <eps> is nothing, and its own row shows the insertions:"
torchalign inspect "$model" a e i o c s m n '<eps>'

echo
echo "Words over their typos:"
printf '%s\t%s\n' separate seperate definitely definately accommodate acomodate \
    necessary neccesary | torchalign align "$model" - --format rows
