"""The state of a run after its last whole iteration, in a folder.

``state.safetensors`` is written last, under a temporary name, and says which other files belong to
it. Those are `cell_files`, one for each rank.
"""

import hashlib
import json
import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.io.layout import PathLike
from torchalign.data.io.output import check_writable
from torchalign.errors import InputError, option, warn
from torchalign.process_group import ProcessGroup
from torchalign.training import files
from torchalign.training.cell_files import read_cells, write_cells

KIND = "checkpoint"
STATE = "state.safetensors"
YOUNG_SECONDS = 60
"""Until a run is this old, waiting for the disk would cost more than a power cut could lose."""
_CELLS = r"cells-[0-9a-f]{12}-\d+-\d+-\d+\.bin"
_OURS = re.compile(rf"{_CELLS}|\.({_CELLS}|{STATE})\.[0-9a-f]{{8}}\.tmp")


class Iteration(NamedTuple):
    stage: int
    log_likelihood: float
    entries: int


class Checkpoint:
    def __init__(self, folder: PathLike, resume: bool, settings: dict[str, Any], corpus: Corpus):
        """``settings`` are all that decides the run's result, but for the corpus."""
        self.folder, self.resume, self.process_group = (
            Path(folder),
            resume,
            ProcessGroup(*corpus.shard),
        )
        self._pairs = len(corpus)
        self._durable_from = time.monotonic() + YOUNG_SECONDS
        self._identity = json.loads(
            json.dumps(
                {"settings": settings, "pairs": corpus.whole.pairs, "corpus": corpus.whole.digest}
            )
        )
        check_writable(self.folder / STATE)

    @classmethod
    def asked_for(
        cls, folder: PathLike | None, resume: bool, settings: dict[str, Any], corpus: Corpus
    ) -> "Checkpoint | None":
        if resume and folder is None:
            raise InputError("resume needs the folder of a checkpoint")
        return None if folder is None else cls(folder, resume, settings, corpus)

    def save(
        self, record: list[Iteration], state: dict[str, Tensor], cells: Iterable[Any] | None
    ) -> None:
        """``cells`` are batches with a tensor ``own``, if the model has such."""
        run = hashlib.sha256(json.dumps(self._identity).encode()).hexdigest()[:12]
        prefix = f"cells-{run}-{len(record)}-{self.process_group.ranks}-"
        durable = time.monotonic() >= self._durable_from
        if cells is not None:
            write_cells(self.folder / f"{prefix}{self.process_group.rank}.bin", cells, durable)
            self.process_group.collect(None)
        if self.process_group.rank == 0:
            settings = {**self._identity, "record": record, "ranks": self.process_group.ranks}
            settings["cells"] = None if cells is None else prefix
            files.write(self.folder / STATE, files.Saved(KIND, settings, state), durable)
        self.process_group.collect(None)
        _sweep(self.folder, kept=prefix)
        self.process_group.collect(None)  # before any rank begins another file

    def load(self, cells: Iterable[Any] | None) -> tuple[list[Iteration], dict[str, Tensor]]:
        """The iterations done, and the state after them. It sets the cells' own tensors."""
        saved: Any = None
        if self.process_group.rank == 0:
            try:
                saved = self._read()
            except InputError as error:
                saved = error
        if isinstance(saved := self.process_group.from_first(saved), InputError):
            raise saved
        if saved is None:
            return [], {}
        self._durable_from = 0  # the run is older than this process
        if cells is not None:
            read_cells(
                self.folder / f"{saved.settings['cells']}{self.process_group.rank}.bin",
                cells,
                self._pairs,
            )
        return [Iteration(*x) for x in saved.settings["record"]], saved.tensors

    def _read(self) -> files.Saved | None:
        path = self.folder / STATE
        if path.exists() and not self.resume and not _is_checkpoint(path):
            raise InputError(f"{path} is not a checkpoint: name another folder for them")
        if path.exists() != self.resume:
            absent = f"there is no checkpoint in {self.folder} yet, so training starts anew"
            present = f"training starts anew, and will replace the checkpoint in {self.folder}"
            warn(absent if self.resume else f"{present}; {option('resume', True)} goes on from it")
        if not self.resume or not path.exists():
            return None
        saved = files.read(path)
        if saved.kind != KIND or not {*self._identity, "record", "ranks", "cells"} <= {
            *saved.settings
        }:
            raise InputError(f"{path} is not a checkpoint")
        if changes := self._changes(saved.settings):
            raise InputError(
                f"cannot resume from {self.folder}: {'; '.join(changes)}. Undo that, or leave out "
                f"{option('resume', True)} to start anew"
            )
        return saved

    def _changes(self, old: dict[str, Any]) -> list[str]:
        new = self._identity
        changes = [
            f"{name} was {_shown(value)} and is now {_shown(new['settings'][name])}"
            for name, value in old["settings"].items()
            if new["settings"].get(name, value) != value
        ]
        if old["pairs"] != new["pairs"]:
            changes.append(f"the corpus had {old['pairs']:,} pairs and now has {new['pairs']:,}")
        elif old["corpus"] != new["corpus"]:
            changes.append("the text of the corpus has changed")
        if old["cells"] and old["ranks"] != self.process_group.ranks:
            changes.append(
                f"there were {old['ranks']} ranks and are now {self.process_group.ranks}"
            )
        return changes


def restore(
    present: dict[str, Tensor],
    saved: dict[str, Tensor],
    replace: Callable[[dict[str, Tensor]], None] | None = None,
) -> None:
    """Copy a saved state into the present one, or, if sizes may differ, call ``replace``."""
    fits = present.keys() == saved.keys() and all(
        x.dim() == saved[name].dim() and (replace or x.shape == saved[name].shape)
        for name, x in present.items()
    )
    if not fits:
        raise InputError("the checkpoint is damaged: its tensors do not fit this model")
    if replace:
        replace({name: saved[name].to(x) for name, x in present.items()})
    else:
        for name, x in present.items():
            x.copy_(saved[name])


def begun_with(folder: PathLike, name: str, absent: Any) -> Any:
    """A setting of the run whose checkpoint is in a folder, or None if there is no such run."""
    with suppress(InputError):  # loading the checkpoint names any fault
        return files.read(Path(folder, STATE)).settings.get("settings", {}).get(name, absent)
    return None


def remove(folder: PathLike) -> None:
    """Remove a checkpoint's files, and its folder unless that holds others."""
    with suppress(OSError):
        Path(folder, STATE).unlink(missing_ok=True)
        _sweep(Path(folder), kept=None)
        Path(folder).rmdir()


def _is_checkpoint(path: Path) -> bool:
    """Going by its header, which is all that may be left of a damaged one."""
    with open(path, "rb") as file:
        head = file.read(4096)
    return not head.strip(b"\0") or f'"kind":"{KIND}"'.encode() in head


def _sweep(folder: Path, kept: str | None) -> None:
    """Remove our temporary files and files of cells, unless their names begin with ``kept``."""
    for path in folder.glob("*"):
        if _OURS.fullmatch(path.name) and not (kept and path.name.startswith(kept)):
            path.unlink(missing_ok=True)


def _shown(setting: Any) -> str:
    return "not given" if setting is None else repr(setting)
