"""Spelling correction, one thread, against aspell with the same words. It needs aspell-en."""

import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import measuring

measuring.one_thread()

import torchalign as ta
from torchalign.data.formats.lexicons import read_word_list
from torchalign.data.formats.pairs import read_pairs

SETS = "codespell", "wikipedia", "norvig"
Corrector = Callable[[list[str]], list[str]]


def run_aspell(*arguments: str, lines: list[str]) -> str:
    command = ["aspell", "--lang=en", "--encoding=utf-8", *arguments]
    return subprocess.check_output(command, input="\n".join(lines) + "\n", encoding="utf-8")


def aspell(dictionary: Path, typos: list[str]) -> list[str]:
    output = run_aspell("-a", f"--master={dictionary}", lines=["^" + x for x in typos])
    answers = output.partition("\n")[2].split("\n\n")[: len(typos)]
    return [x.partition(": ")[2].partition(",")[0].lower() for x in answers]


def ours(speller: ta.Speller, typos: list[str]) -> list[str]:
    return [ranked[0][0] for ranked in speller.decode(typos)]


def correctors(folder: Path) -> dict[str, Corrector]:
    words = read_word_list(measuring.data("spelling/words.tsv"))
    pairs = [*read_pairs(measuring.data("spelling/codespell-train.tsv"))]
    run_aspell("create", "master", str(folder / "words.rws"), lines=[*words])
    return {
        "aspell": partial(aspell, folder / "words.rws"),
        "word list alone": partial(ours, ta.Speller(words)),
        "bare typos": partial(ours, ta.Speller(words).fit(x for x, _ in pairs)),
        "pairs": partial(ours, ta.Speller(words).fit(pairs)),
    }


def main(folder: Path) -> None:
    golds: list[dict[str, set[str]]] = [defaultdict(set) for _ in SETS]
    for name, gold in zip(SETS, golds, strict=True):
        for typo, word in read_pairs(measuring.data(f"spelling/{name}-test.tsv")):
            gold[typo].add(word)
    contenders, typos = correctors(folder), [x for gold in golds for x in gold]
    times = measuring.race({name: partial(x, typos) for name, x in contenders.items()}, 5)
    measuring.table("top-1, %", *SETS, "words a second")
    for name, correct in contenders.items():
        scores = [
            sum(x in right for x, right in zip(correct([*gold]), gold.values(), strict=True))
            / len(gold)
            for gold in golds
        ]
        speed = f"{len(typos) / times[name]:,.0f} ({times['aspell'] / times[name]:.1f}×)"
        measuring.row(name, *(f"{100 * x:.1f}" for x in scores), speed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
