"""Spelling correction, one thread, against aspell and symspellpy. It needs aspell-en."""

import random
import re
import subprocess
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from itertools import islice
from pathlib import Path

import measuring

measuring.one_thread()

from symspellpy import SymSpell

import torchalign as ta
from torchalign.data.formats.pairs import read_pairs
from torchalign.data.formats.tables import read_texts
from torchalign.data.formats.word_lists import read_word_list

SETS = "codespell", "wikipedia", "norvig"
SLIPS = {"missing space": 2, "four words as one": 4, "stray space": 1, "letters swapped": 1}
"""With the number of words that each one touches."""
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


def single_words(folder: Path) -> None:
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


def in_text(speller: ta.Speller, lines: list[str], **options: object) -> list[str]:
    return speller.correct("\n".join(lines), **options).split("\n")


def symspell(words: dict[str, float], bigrams: bool = False) -> Corrector:
    peer = SymSpell()
    for word, count in words.items():
        peer.create_dictionary_entry(word.lower(), int(count))
    if bigrams:
        path = files("symspellpy") / "frequency_bigramdictionary_en_243_342.txt"
        peer.load_bigram_dictionary(str(path), 0, 2)
    return lambda lines: [peer.lookup_compound(x, 2, ignore_non_words=True)[0].term for x in lines]


def words_of(line: str) -> list[str]:
    """In lower case and without punctuation, which symspellpy does not keep."""
    return re.findall(r"\w+(?:'\w+)*", line.lower())


def with_slips(lines: list[str], slip: str) -> list[tuple[str, str, str]]:
    """500 sentences with one slip each: as typed, as meant, and the words that it touched."""
    draw, size, found = random.Random(0), SLIPS[slip], []
    for line in draw.sample(lines, len(lines)):
        tokens = line.split()
        spans = {k: tokens[k : k + size] for k in range(len(tokens) - size + 1)}
        if places := [k for k, x in spans.items() if re.fullmatch(r"[^\W\d]{2,}", "".join(x))]:
            k = draw.choice(places)
            typed = "".join(spans[k])
            cut = draw.randrange(1, len(typed))
            if slip == "stray space":
                typed = f"{typed[:cut]} {typed[cut:]}"
            elif slip == "letters swapped":
                typed = typed[: cut - 1] + typed[cut] + typed[cut - 1] + typed[cut + 1 :]
            typed = " ".join([*tokens[:k], typed, *tokens[k + size :]])
            found.append((typed, line, " ".join(spans[k])))
    return found[:500]


def mended(correct: Corrector, cases: list[tuple[str, str, str]]) -> str:
    def count(words: str, line: str) -> int:
        return f" {' '.join(words_of(line))} ".count(f" {words.lower()} ")

    results = zip(correct([x for x, _, _ in cases]), cases, strict=True)
    right = sum(count(words, x) >= count(words, meant) for x, (_, meant, words) in results)
    return f"{100 * right / len(cases):.1f}"


def compare(title: str, lines: list[str], contenders: dict[str, Corrector], **more: list) -> None:
    cases = {slip: with_slips(lines, slip) for slip in SLIPS} | more
    clean, peer = [Counter(words_of(x)) for x in lines], None
    size = sum(x.total() for x in clean)
    measuring.table(f"{title}, {size:,} words", *cases, "false changes", "words a CPU second")
    for name, correct in contenders.items():
        shares = [mended(correct, x) for x in cases.values()]
        times: list[float] = []
        while sum(times) < 5:
            start, corrected = time.process_time(), correct(lines)
            times.append(time.process_time() - start)
        speed = size / min(times)
        peer = peer or speed
        lost = sum(
            (x - Counter(words_of(y))).total() for x, y in zip(clean, corrected, strict=True)
        )
        rate = f"{1000 * lost / size:.1f}"
        measuring.row(name, *shares, rate, f"{speed:,.0f} ({speed / peer:.0f}×)")


def running_text() -> None:
    """The defaults were chosen on other texts, and on other parts of these."""

    def text(name: str) -> list[str]:
        return [*read_texts(measuring.data(f"sentences/{name}"))]

    def both(speller: ta.Speller, name: str, **options: object) -> dict[str, Corrector]:
        correct = partial(in_text, speller, **options)
        return {f"{name}, keep_spaces": partial(correct, keep_spaces=True), name: correct}

    warnings.simplefilter("ignore", ta.TorchalignWarning)
    words = read_word_list(measuring.data("spelling/words.tsv"))
    trained = ta.Speller(words).fit(read_pairs(measuring.data("spelling/codespell-train.tsv")))
    hansards = islice(read_pairs(measuring.data("words/hansards/corpus.txt.gz")), 100_000)
    context = ta.NGramModel(3).fit(x for x, _ in hansards)
    entries = (files("codespell_lib") / "data/dictionary.txt").read_text("utf-8")
    real = re.findall(r"^([a-z]+)->([a-z]+(?: [a-z]+)+)$", entries, re.MULTILINE)
    compare(
        "English",
        [x for k in (3, 4, 5) for x in text(f"mac/dev{k}.en")] + text("orwell/book.en")[:1500],
        {"symspellpy": symspell(words, bigrams=True)}
        | both(ta.Speller(words), "word list alone")
        | both(trained, "pairs")
        | both(trained, "pairs and trigrams", language_model=context)
        | both(ta.Speller([*words]), "no counts"),
        codespell=[(x, y, y) for x, y in real],
    )
    book = text("orwell/book.hu")
    speller = ta.Speller().fit(book[:5000])
    contenders = {"symspellpy": symspell(speller.lexicon)} | both(speller, "raw text")
    compare("Hungarian", book[5000:], contenders)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        single_words(Path(scratch))
    running_text()
