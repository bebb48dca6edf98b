"""What the names of documents tell: which go together, and their languages."""

import os
import re
from pathlib import Path

from torchalign.data.io.layout import Described, layout_of
from torchalign.errors import InputError, examples

_LANGUAGE, _WITH_REGION = "[a-z]{2}", "[a-z]{2}(?:-[A-Za-z]{2,4})?"
_SUFFIXES = r"(?:\.txt)?(?:\.(?:gz|xz|bz2))?$"


def language_of(path: str) -> str:
    found = re.search(f"[._-]({_WITH_REGION}){_SUFFIXES}", path)
    return found[1] if found and found[1] not in ("gz", "xz") else "und"


def paired_documents(files: tuple[str, ...]) -> tuple[str, ...]:
    """With each pair of folders replaced by the files in them, which must have the same names."""
    found: list[str] = []
    for pair in zip(files[::2], files[1::2], strict=True):
        if not any(map(os.path.isdir, pair)):
            found += pair
            continue
        if not all(map(os.path.isdir, pair)):
            raise InputError(f"{pair[0]} and {pair[1]} must both be folders, or both files")
        layouts = [layout_of(x) for x in pair]
        for paths in _paired(*pair):
            found += map(Described.of, paths, layouts)
    return tuple(found)


def _paired(source: str, target: str) -> list[tuple[Path, Path]]:
    """Names are compared without their language, so that ``1.de.txt`` goes with ``1.fr.txt``.

    If that fails they are compared without a region too, as in ``pt-BR``; and then with both.
    """
    errors, folders = [], [(x, _files(x)) for x in (source, target)]
    for language in f"(?:[._-]{_LANGUAGE})?", f"(?:[._-]{_WITH_REGION})?", "":
        try:
            first, second = (_by_name(*x, language + _SUFFIXES) for x in folders)
            if alone := sorted(first.keys() ^ second.keys()):
                raise InputError(
                    f"documents in only one of {source} and {target} {examples(alone)}"
                )
            if not first:
                raise InputError(f"{source} and {target} hold no documents")
            return [(first[x], second[x]) for x in sorted(first)]
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _files(folder: str) -> list[Path]:
    """Without hidden ones."""
    paths = (x for x in sorted(Path(folder).rglob("*")) if x.is_file())
    return [x for x in paths if not any(y.startswith(".") for y in x.relative_to(folder).parts)]


def _by_name(folder: str, paths: list[Path], ending: str) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in paths:
        name = re.sub(ending, "", path.relative_to(folder).as_posix(), count=1)
        if found.setdefault(name, path) != path:
            raise InputError(f"{found[name]} and {path} have the same name, {name}")
    return found
