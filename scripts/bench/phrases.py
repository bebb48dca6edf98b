"""Phrase extraction beside nltk's, and projected spans beside the least and greatest position."""

import tempfile
import time
from collections import Counter, defaultdict
from itertools import combinations, islice
from pathlib import Path
from statistics import mean

from measuring import data, device, one_thread, process, row, table

one_thread()

import torchalign as ta
from torchalign.data.formats.links import read_links

SETS = {"Hansards": "hansards/corpus.txt.gz"} | {
    f"XL-WA {x}": f"xlwa-{x}/corpus.txt" for x in ("es", "hu", "nl", "ru")
}


def with_nltk(corpus, links):
    """Counts alone, with no scores and no output. Its limit on length is the cheaper, wrong one."""
    from nltk.translate.phrase_based import phrase_extraction

    start, counts = time.process_time(), Counter()
    for pair, own in zip(ta.read_corpus(corpus), read_links(links), strict=True):
        counts.update(x[2:] for x in phrase_extraction(*map(" ".join, pair), [*own.sure], 7))
    return time.process_time() - start


def speed():
    table("Corpus", "Work", "CPU seconds", "Peak MB", "Lines")
    with tempfile.TemporaryDirectory() as folder:
        links, output = f"{folder}/links", f"{folder}/output"
        for name in "corpus-10k.txt.gz", "corpus.txt.gz":
            corpus = str(data(f"words/hansards/{name}"))
            process("-m", "torchalign", "word-align", corpus, "-o", links)
            command = "-m", "torchalign", "phrases", corpus, "-o", output, "--device", device()
            if "10k" in name:
                process(*command, "--links", links)  # compiles the kernels
            for work, flags in {
                "table, given links": ["--links", links],
                "table, with training": [],
                "terms, given links": ["--links", links, "--terms"],
            }.items():
                usage = process(*command, *flags)
                with open(output, "rb") as file:
                    lines = sum(1 for _ in file)
                row(name, work, f"{usage.cpu_seconds:.1f}", f"{usage.megabytes:.0f}", f"{lines:,}")
            row(name, "nltk, counts alone", f"{with_nltk(corpus, links):.1f}", "", "")


def hull(links, start, stop):
    own = [j for i, j, *_ in links if start <= i < stop]
    return (min(own), max(own) + 1) if own else None


def gold_spans(links):
    """Spans of 1 to 5 words that are consistent with a target span; and if its ends have links."""
    linked = {i for i, _ in links}
    for a, b in combinations(range(max(linked, default=0) + 2), 2):
        found = b - a <= 5 and hull(links, a, b)
        if found and all(a <= i < b for i, j in links if found[0] <= j < found[1]):
            yield (a, b), found, {a, b - 1} <= linked


def spans():
    """Each cell has the percentage that is exactly right: the baseline's, then ours."""
    columns = [1, 2, 3, 4, 5, "All", "Linked ends"]
    table("Set", "Links", *map(str, columns))
    for name, path in SETS.items():
        corpus = ta.read_corpus(data(f"words/{path}"))
        gold = [x.possible for x in read_links(data("words") / Path(path).with_name("gold.txt"))]
        model, pairs = ta.WordAligner().to(device()).fit(corpus), [*islice(corpus, len(gold))]
        for kind, found in {
            "default": model.align(pairs),
            "with probabilities": model.align(pairs, probabilities=True),
            "probabilities above 0.1": model.align(pairs, probabilities=True, threshold=0.1),
            "gold": gold,
        }.items():
            right = defaultdict(list)
            for links, own in zip(found, gold, strict=True):
                for span, expected, linked in gold_spans(own):
                    answers = hull(links, *span), ta.project_spans(links, [span])[0]
                    for column in [span[1] - span[0], "All", "Linked ends"][: 2 + linked]:
                        right[column].append([100 * (x == expected) for x in answers])
            cells = (map(mean, zip(*right[x], strict=True)) for x in columns)
            row(name, kind, *("{:.1f} / {:.1f}".format(*x) for x in cells))


if __name__ == "__main__":
    spans()
    speed()
