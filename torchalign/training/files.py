"""Model files: one safetensors file, with the format version, kind and settings as its metadata."""

import json
import os
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchalign.data.formats.layout import PathLike
from torchalign.data.io.output import replacing
from torchalign.errors import InputError

FORMAT_VERSION = 1
_DTYPES = {
    torch.float64: "F64",
    torch.float32: "F32",
    torch.int64: "I64",
    torch.int32: "I32",
    torch.uint8: "U8",
}


class Saved(NamedTuple):
    kind: str
    settings: dict[str, Any]
    tensors: dict[str, Tensor]


def write(path: PathLike, saved: Saved, durable: bool = True) -> None:
    """Write a model. Whatever was at the path stays whole until the new file is.

    The safetensors library would make two copies of it in memory, and order its header at random.
    """
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "kind": saved.kind,
        "settings": json.dumps(saved.settings, sort_keys=True),
    }
    header: dict[str, Any] = {"__metadata__": metadata}
    # The widest first, so that all are aligned.
    tensors, end = sorted(saved.tensors.items(), key=lambda x: (-x[1].itemsize, x[0])), 0
    for name, x in tensors:
        place, end = [end, end + x.nbytes], end + x.nbytes
        header[name] = {"dtype": _DTYPES[x.dtype], "shape": x.shape, "data_offsets": place}
    text = json.dumps(header, sort_keys=True, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    with replacing(path, durable) as file:
        file.writelines([len(text).to_bytes(8, "little"), text])
        for _, x in tensors:
            array = x.detach().cpu().flatten().contiguous().numpy()
            file.write(array.astype(array.dtype.newbyteorder("<"), copy=False).data)


def read(path: PathLike) -> Saved:
    """Read a model onto the CPU."""
    name = os.fspath(path)
    try:
        with open(name, "rb"), safe_open(name, "pt") as file:  # open() names a failure best
            metadata = file.metadata() or {}
            _check_version(name, metadata)
            # A copy, since the tensors are mapped from a file that may be overwritten.
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        return Saved(metadata["kind"], json.loads(metadata["settings"]), tensors)
    except OSError as error:
        raise InputError(f"cannot read the model {name}: {error.strerror or error}") from None
    except (SafetensorError, json.JSONDecodeError) as error:
        cause = f"is truncated, damaged or not a model file ({error})"
        raise InputError(f"{name} {cause if os.path.getsize(name) else 'is empty'}") from None


def _check_version(name: str, metadata: dict[str, str]) -> None:
    version = metadata.get("format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that this torchalign reads: upgrade torchalign"
        )
    if not version.isdecimal() or not {"kind", "settings"} <= metadata.keys():
        raise InputError(f"{name} is a safetensors file, but not a torchalign model")
