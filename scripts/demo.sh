#!/usr/bin/env bash
# Sets up .venv, learns how English words are mistyped, shows what it learned, and corrects a few.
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

echo
echo "Training a speller on the same typos, and correcting with it:"
torchalign train --config configs/speller-codespell.toml
text='Teh quikc brown fox jumsp over the lazy dog, wich is DEFINATELY asleap.'
echo "$text"
echo "$text" | torchalign decode checkpoints/speller-codespell.safetensors - --text
