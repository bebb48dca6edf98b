"""Draw the picture in docs/lattices.md. Needs the plot extra."""

import argparse

import torch

import torchalign as ta

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", default="docs/alignment.png")
    source, target = "intention", "execution"
    pair = torch.tensor([[[0.0 if x == y else -1.5 for y in target] for x in source]])
    lattice = ta.Lattice(pair, delete=-1, insert=-1, temperature=0.5)
    ta.plot_alignment(lattice, source, target).savefig(parser.parse_args().output, dpi=90)
