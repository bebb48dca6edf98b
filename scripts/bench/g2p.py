"""Pronunciation and transliteration, whole process, one thread, against Phonetisaurus."""

import contextlib
import ctypes
import os
import subprocess
import sys
import tempfile
import unicodedata
from pathlib import Path

import measuring

SET_CHILD_SUBREAPER = 36
SETS = ["cmudict", *(f"sigmorphon-{x}" for x in ("dut", "fre", "kor", "vie_hanoi"))]


def rows(path: str | Path) -> list[list[str]]:
    return [line.split("\t") for line in Path(path).read_text("utf-8").splitlines()]


def plain(word: str) -> str:
    """Phonetisaurus takes no spaces, and needs Hangul taken apart."""
    hangul = any("가" <= letter <= "힣" for letter in word)
    return unicodedata.normalize("NFD" if hangul else "NFC", word).replace(" ", "▁")


def peer(verb: str, data: str, nbest: str = "1") -> None:
    import phonetisaurus

    if verb == "train":
        lexicon: dict[str, list[list[str]]] = {}
        for word, phones in rows(data):
            lexicon.setdefault(plain(word), []).append(phones.split())
        phonetisaurus.train(lexicon, "peer.fst")
        return
    words = {plain(word): word for word, _ in rows(data)}
    # Its script does not wait for the decoder, whose time would be lost unless we adopt it.
    ctypes.CDLL(None).prctl(SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    found = [*phonetisaurus.predict(words, "peer.fst", nbest=int(nbest))]
    with contextlib.suppress(ChildProcessError):
        while True:
            os.wait()
    lines = [f"{words[word]}\t{' '.join(phones)}\n" for word, phones in found]
    Path("found").write_text("".join([*lines, *(f"{x}\t\n" for x in words.values())]), "utf-8")


def error(gold: Path) -> str:
    command = [sys.executable, "-m", "torchalign", "evaluate", "strings", gold, "found"]
    return subprocess.check_output(command, text=True).split()[2]


def ours(*arguments: object) -> float:
    return measuring.process("-m", "torchalign", *map(str, arguments)).cpu_seconds


def theirs(*arguments: object) -> float:
    return measuring.process(__file__, "peer", *map(str, arguments)).cpu_seconds


def compare(name: str) -> None:
    train, test = (measuring.data(f"g2p/{name}/{x}.tsv") for x in ("train", "test"))
    Path("words").write_text("\n".join(dict.fromkeys(word for word, _ in rows(test))), "utf-8")
    seconds = [(ours("train", "g2p", train, "-o", "model"), theirs("train", train))]
    for nbest in 5, 1:
        own = ours("decode", "model", "words", "--nbest", nbest, "-o", "found")
        errors = [error(test)]
        seconds.append((own, theirs("predict", test, nbest)))
        errors.append(error(test))
    measuring.row(name, *errors, *(f"{x:.1f} / {y:.1f} ({y / x:.1f}×)" for x, y in seconds))


def main() -> None:
    measuring.one_thread()
    train, test = (measuring.data(f"g2p/katakana/{x}.tsv") for x in ("train", "test"))
    ours("train", "translit", train, "-o", "model")  # these also compile the kernels
    ours("decode", "model", test, "--lexicon", measuring.data("spelling/words.tsv"), "-o", "found")
    katakana = error(test)
    measuring.table("word error", "ours", "peer", "train, CPU s", "5 best", "1 best")
    for name in SETS:
        compare(name)
    measuring.row("katakana, with the word list", katakana, *[""] * 4)


if __name__ == "__main__":
    if sys.argv[1:2] == ["peer"]:
        peer(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            main()
