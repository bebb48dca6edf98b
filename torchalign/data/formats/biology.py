"""FASTA and FASTQ files, and substitution matrices, through Biopython."""

import io
import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.io.layout import PathLike
from torchalign.data.io.text import display_name, read_lines
from torchalign.errors import InputError, from_extra, suggestion


class Matrix(NamedTuple):
    name: str
    letters: str
    scores: NDArray
    """[letters, letters], with a row for the source's letter."""


def read_fasta(path: PathLike) -> tuple[list[str], list[str]]:
    """The records' names, which end at the first space, and their sequences."""
    lines = [line.strip() for line in read_lines(path)]
    number, first = next(((k, x) for k, x in enumerate(lines, 1) if x[:1] not in ";"), (1, ""))
    if first.startswith("@"):
        return _fastq(path, lines[number - 1 :])
    if not first.startswith(">"):
        raise InputError(f"{display_name(path)}, line {number}: a FASTA record begins with >name")
    text = io.StringIO("".join(f"{x}\n" for x in lines if x[:1] not in ";"))
    records = [*_biopython("SeqIO.FastaIO").SimpleFastaParser(text)]
    names = [(title.split() or [str(k)])[0] for k, (title, _) in enumerate(records, 1)]
    return names, ["".join(sequence.split()) for _, sequence in records]


def _fastq(path: PathLike, lines: list[str]) -> tuple[list[str], list[str]]:
    """Qualities are passed over."""
    parse = _biopython("SeqIO.QualityIO").FastqGeneralIterator
    try:
        records = [*parse(io.StringIO("\n".join(lines).rstrip() + "\n"))]
    except ValueError as error:
        raise InputError(f"{display_name(path)} is not valid FASTQ: {error}") from None
    names = [(x[0].split() or [str(k)])[0] for k, x in enumerate(records, 1)]
    return names, [x[1] for x in records]


def read_matrix(name: PathLike) -> Matrix:
    """One of Biopython's by its name, in either case, or a file in NCBI's format."""
    matrices, name = _biopython("Align.substitution_matrices"), os.fspath(name)
    if name.upper() in matrices.load() and not os.path.isfile(name):
        found = matrices.load(name := name.upper())
    elif name != "-" and not os.path.exists(name):
        hint = suggestion(name.upper(), matrices.load()) or "Try BLOSUM62, PAM250 or NUC.4.4."
        raise InputError(f"{name!r} is neither a known matrix nor a file. {hint}")
    else:
        lines = [line.strip() for line in read_lines(name) if line.strip()]
        width = {len(x.split()) for x in [x for x in lines if not x.startswith("#")][1:]}
        try:
            found = matrices.read(io.StringIO("\n".join(lines)))
            whole = width == {len(found) + 1} and sum(x[0] != "#" for x in lines) == len(found) + 1
        except (AssertionError, LookupError, ValueError, NameError):
            whole = False
        if not whole:
            raise InputError(
                f"{name} is not a matrix in NCBI's format: a line of letters, and then for each "
                "letter a line with that letter and its scores"
            )
    if found.ndim != 2 or any(len(x) != 1 for x in found.alphabet):
        raise InputError(f"the matrix {name} is not over single letters")
    return Matrix(name, "".join(found.alphabet), np.array(found))


def _biopython(module: str) -> Any:
    return from_extra(f"Bio.{module}", "bio", "reading sequences and matrices")
