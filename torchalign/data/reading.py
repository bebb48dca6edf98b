"""The commands' readers, for Python."""

from collections.abc import Callable, Iterable
from typing import Any

from torchalign.data.formats import (
    beads,
    biology,
    lexicons,
    links,
    pairs,
    tables,
    tagged,
    word_lists,
)
from torchalign.data.formats.transcripts import FORMATS
from torchalign.data.formats.transcripts.matching import Transcripts, pair_transcripts
from torchalign.data.io.layout import PathLike, described
from torchalign.errors import InputError, choose


def _tagged(path: PathLike, tagset: str = "upos") -> Iterable[list[tuple[str, str]]]:
    sentences = tagged.read_tagged(path, choose("tagset", tagset, tagged.TAGSETS))
    return ([*zip(x.words, x.tags, strict=True)] for x in sentences if x.words)


_TABLES: dict[str, Callable[..., Iterable[Any]]] = {
    "lines": tables.read_texts,
    "pairs": pairs.read_pairs,
    "words": lambda path: word_lists.read_word_list(path).items(),
    "pronunciations": lexicons.read_pronunciations,
    "dictionary": lexicons.read_dictionary,
    "tagged": _tagged,
}
_TEXTS: dict[str, Callable[..., Iterable[Any]]] = {
    "sequences": lambda path: zip(*biology.read_fasta(path), strict=True),
    "links": lambda path: ((x.sure, x.possible) for x in links.read_links(path)),
    "beads": beads.read_documents,
}


def read(path: PathLike, kind: str, **options: Any) -> list[Any]:
    """Read a file of some kind of data, in any format that the commands take for it.

    Args:
        path: the file, which may be compressed; ``-`` is standard input.
        kind: what it holds, and so what each item of the result is:

            - ``"lines"``: a string.
            - ``"pairs"``: a source and a target.
            - ``"words"``: a word and its count.
            - ``"pronunciations"``: a word, and its phones with spaces between them.
            - ``"dictionary"``: a source, a target and a weight.
            - ``"tagged"``: a sentence, as a list of words, each with its tag.
            - ``"sequences"``: the name and the letters of a record of FASTA or FASTQ.
            - ``"links"``: a sentence pair's set of sure links, and its set of possible ones.
            - ``"beads"``: a document, as a list of beads.
        options: ``encoding`` and, for all but the last three kinds, ``input_format``,
            ``delimiter``, ``header``, ``skip_lines`` and ``columns``, as in `read_corpus`.
            Tagged text also takes ``tagset``: ``"upos"`` or ``"xpos"``.

    Returns:
        A list of the items, in the order of the file.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "lexicon.txt")
    ...     _ = path.write_text("cat\\t/kat/")
    ...     ta.read(path, "pronunciations")
    [('cat', 'k a t')]
    """
    reader = (_TABLES | _TEXTS)[choose("kind", kind, _TABLES | _TEXTS)]
    own = {"tagset": options.pop("tagset")} if kind == "tagged" and "tagset" in options else {}
    path = described(path, **options)
    if kind in _TEXTS and (others := [x for x in options if x != "encoding"]):
        raise InputError(f"{kind} are not a table, so {others[0]} does not apply")
    return [*reader(path, **own)]


def read_transcripts(
    reference: PathLike, hypothesis: PathLike, *, input_format: str | None = None, **options: Any
) -> Transcripts:
    """Read two transcripts as ``torchalign wer`` does, and pair their utterances.

    Args:
        reference: a file of what was said.
        hypothesis: a file of what was recognised. It may have another format.
        input_format: that of both files, such as ``"kaldi"``. By default each one's look decides.
        options: ``encoding``, ``delimiter``, ``header``, ``skip_lines`` and ``columns``, as in
            `read_corpus`.

    Returns:
        ``references`` and ``hypotheses`` for `error_rate`, and their ``ids``; the ids that are
        ``missing`` from the hypotheses, and their ``extra`` ones; and the ``format``.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     said, heard = pathlib.Path(folder, "said.ctm"), pathlib.Path(folder, "heard.ctm")
    ...     _ = said.write_text("rec 1 0.0 0.5 cat"), heard.write_text("rec 1 0.0 0.5 dog")
    ...     found = ta.read_transcripts(said, heard)
    >>> found.references, found.hypotheses
    (['cat'], ['dog'])
    """
    if input_format is not None:
        choose("input_format", input_format, FORMATS)
    files = described(reference, **options), described(hypothesis, **options)
    return pair_transcripts(*files, input_format)
