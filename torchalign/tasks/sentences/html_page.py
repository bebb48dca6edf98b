"""Aligned documents as one HTML page, which loads nothing and runs no script."""

from collections.abc import Iterator

from torchalign.tasks.sentences.features import is_mark
from torchalign.tasks.sentences.formats import Aligned, as_markup

DOUBTFUL = 0.8
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark; font: 16px/1.45 system-ui, sans-serif }
body { margin: 1.5rem auto; max-width: 80rem; padding: 0 1rem }
h1 { font-size: 1.3rem }
table { border-collapse: collapse; margin: 1rem 0 3rem; table-layout: fixed; width: 100% }
th, td { border-bottom: 1px solid #8885; overflow-wrap: anywhere; padding: .4rem .6rem }
th { background: Canvas; position: sticky; text-align: start; top: 0 }
th:last-child { width: 7.5rem }
td { vertical-align: top }
td:last-child, small { font-size: .8rem; opacity: .75 }
td p { margin: 0 0 .2rem; white-space: pre-wrap }
small { margin-inline-end: .5em; user-select: none }
code { display: block; user-select: all }
.unpaired { background: #8882 }
.doubtful { background: #f904 }
#only:checked ~ table tbody tr:not(.doubtful) { display: none }
</style>"""


def as_page(documents: list[Aligned]) -> Iterator[str]:
    rows = [[bead for _, _, bead in x.texts()] for x in documents]
    every = [bead for own in rows for bead in own]
    yield _HEAD
    yield f"<title>{as_markup(' and '.join(documents[0].names))}</title>"
    yield (
        f"<h1>Sentence alignment</h1>\n<p>Beads: {len(every):,}. Doubtful, with a confidence below "
        f"{DOUBTFUL}: {sum(x.confidence < DOUBTFUL for x in every):,}. To correct one, write the "
        "right bead in a file, and give that as <kbd>--fixed</kbd>.</p>\n"
        '<input type="checkbox" id="only"> <label for="only">Show only the doubtful</label>'
    )
    for document, beads in zip(documents, rows, strict=True):
        heads = "".join(f'<th scope="col">{as_markup(x)}</th>' for x in (*document.names, "Bead"))
        yield f"<table>\n<thead><tr>{heads}</tr></thead>\n<tbody>"
        for bead in beads:
            doubtful = bead.confidence < DOUBTFUL
            kind = "doubtful" if doubtful else "sure" if bead.source and bead.target else "unpaired"
            cells = "".join(map(_cell, document.lines, bead.sides, document.languages))
            note = f"<code>{bead}</code>{bead.confidence:.2f}{' <b>doubtful</b>' * doubtful}"
            yield f'<tr class="{kind}">{cells}<td>{note}</td></tr>'
        yield "</tbody>\n</table>"
    yield "</html>"


def _cell(lines: list[str], numbers: list[int], language: str) -> str:
    texts = ((k, as_markup(lines[k].strip())) for k in numbers if not is_mark(lines[k]))
    inner = "".join(f'<p dir="auto"><small>{k}</small>{text}</p>' for k, text in texts)
    return f'<td lang="{as_markup(language)}">{inner}</td>'
