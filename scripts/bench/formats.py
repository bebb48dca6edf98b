"""Reading Hansards in each format of a corpus. Needs pyarrow, and translate-toolkit as a peer."""

import gzip
import json
import os
import tempfile
from pathlib import Path
from xml.sax.saxutils import escape

import measuring

OURS = """
import sys
from torchalign.data.formats.pairs import read_pairs
from itertools import zip_longest
assert all(x == y for x, y in zip_longest(read_pairs(sys.argv[1]), read_pairs("plain")))
"""
PEER = """
import sys
from translate.storage import factory
units = factory.getobject(sys.argv[1]).units
pairs = (line.rstrip("\\n").split(" ||| ") for line in open("plain", encoding="utf-8"))
assert all([x.source, x.target] == y for x, y in zip(units, pairs, strict=True))
"""
TMX = (
    '<tmx version="1.4"><header srclang="en"/><body>\n',
    '<tu><tuv xml:lang="en"><seg>{}</seg></tuv><tuv xml:lang="fr"><seg>{}</seg></tuv></tu>\n',
    "</body></tmx>\n",
)
XLIFF = (
    '<xliff version="1.2" xmlns="urn:oasis:names:tc:xliff:document:1.2">'
    '<file original="h" source-language="en" target-language="fr"><body>\n',
    '<trans-unit id="{2}"><source>{0}</source><target>{1}</target></trans-unit>\n',
    "</body></file></xliff>\n",
)


def write_corpora(source: Path) -> None:
    import pyarrow.parquet

    lines = gzip.decompress(source.read_bytes()).decode().splitlines()
    pairs = [[" ".join(side.split()) for side in line.split("|||")] for line in lines]
    pairs = [x for x in pairs if all(x)]
    Path("plain").write_text("".join(f"{x} ||| {y}\n" for x, y in pairs), "utf-8")
    for name, (head, unit, foot) in {"corpus.tmx": TMX, "corpus.xlf": XLIFF}.items():
        units = (unit.format(*map(escape, pair), k) for k, pair in enumerate(pairs))
        Path(name).write_text("".join([head, *units, foot]), "utf-8")
    records = [{"translation": {"en": x, "fr": y}} for x, y in pairs]
    Path("corpus.jsonl").write_text("".join(f"{json.dumps(x)}\n" for x in records))
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), "corpus.parquet")


def main() -> None:
    source = measuring.data("words/hansards/corpus.txt.gz")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        if not (child := os.fork()):  # or else the readers would inherit its peak of memory
            write_corpora(source)
            os._exit(0)
        os.waitpid(child, 0)
        measuring.table("File, checked against the plain one", "Reader", "CPU s", "MB")
        for name in "plain", "corpus.tmx", "corpus.xlf", "corpus.jsonl", "corpus.parquet":
            peers = {"translate-toolkit": PEER} if name.endswith(("tmx", "xlf")) else {}
            for reader, code in ({"torchalign": OURS} | peers).items():
                usage = measuring.process("-c", code, name)
                measuring.row(name, reader, f"{usage.cpu_seconds:.1f}", f"{usage.megabytes:.0f}")


if __name__ == "__main__":
    main()
