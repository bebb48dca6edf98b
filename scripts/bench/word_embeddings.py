"""Word alignment with a text encoder, beside the aligner alone and the encoder alone.

The encoder alone links two words if their softmaxes over cosines agree, as awesome-align does. It
gets the same vectors, and its temperature and threshold are the best on each corpus's own
development links.
"""

import argparse
import time
from itertools import islice, product

import measuring

measuring.one_thread()

import torch
from torch.nn.utils.rnn import pad_sequence
from words import CORPORA

import torchalign as ta
from torchalign.data.formats.links import read_links
from torchalign.models.translation.encoder import encoder
from torchalign.models.translation.similarity import cosines
from torchalign.tasks.metrics import score_links

ENCODERS = "google-bert/bert-base-multilingual-cased", "FacebookAI/xlm-roberta-base"
SETTINGS = [*product([0.02, 0.04, 0.06, 0.08, 0.1, 0.13], [1e-3, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5])]


def remember(loaded) -> None:
    """Encode no sentence twice."""
    encode, known = loaded.vectors, {}

    def vectors(sentences):
        if new := [*{*map(tuple, sentences)} - known.keys()]:
            known.update({x: y[: len(x)].clone() for x, y in zip(new, encode(new), strict=True)})
        return pad_sequence([known[tuple(x)] for x in sentences], batch_first=True)

    loaded.vectors = vectors


def similarities(loaded, pairs) -> list[torch.Tensor]:
    vectors = loaded.vectors([x for pair in pairs for x in pair])
    found = cosines(vectors[::2], vectors[1::2])
    return [x[: len(a), : len(b)] for x, (a, b) in zip(found, pairs, strict=True)]


def alone(grids, temperature: float, threshold: float) -> list:
    means = (((x / temperature).softmax(0) * (x / temperature).softmax(1)).sqrt() for x in grids)
    return [[*map(tuple, (x > threshold).nonzero().tolist())] for x in means]


def compare(name: str, corpus_name: str) -> list[float]:
    path = measuring.data(f"words/{CORPORA[corpus_name]}")
    gold, dev = ([*read_links(path.with_name(x))] for x in ("gold.txt", "gold_dev.txt"))
    corpus = ta.read_corpus(path)
    pairs = [*islice(corpus, len(gold) + len(dev))]
    test, model = pairs[: len(gold)], ta.WordAligner().fit(corpus)
    links = [model.align(test)]
    remember(loaded := encoder(name, model.device, model))
    start = time.process_time()
    both = model.align(test, embeddings=loaded)
    speed = len(test) / (time.process_time() - start)
    grids = similarities(loaded, pairs[len(gold) :])
    best = min(SETTINGS, key=lambda x: score_links(dev, alone(grids, *x)).aer)
    links += alone(similarities(loaded, test), *best), both
    errors = [100 * score_links(gold, x).aer for x in links]
    measuring.row(corpus_name, *(f"{x:.1f}" for x in errors), f"{speed:.0f}")
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("encoders", nargs="*", default=ENCODERS)
    for name in parser.parse_args().encoders:
        print(f"\n{name}\n")
        measuring.row("corpus", "aligner", "encoder", "both", "pairs a CPU second")
        measuring.row(*["---"] * 5)
        errors = torch.tensor([compare(name, x) for x in CORPORA if x.startswith("XL-WA")])
        measuring.row("XL-WA, mean", *(f"{x:.1f}" for x in errors.mean(0)), "")
        compare(name, "Hansards 10k")


if __name__ == "__main__":
    main()
