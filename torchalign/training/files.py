"""Model files: one safetensors file, with a format version, kind, settings and checksum."""

import json
import os
import zlib
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchalign.data.io.layout import PathLike
from torchalign.data.io.output import replacing
from torchalign.errors import InputError

FORMAT_VERSION = 2
"""Format 1 differs only in having no checksum."""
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
    metadata["crc32"] = _checksum(metadata, saved.tensors)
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
        file.writelines(_bytes(x) for _, x in tensors)


def read(path: PathLike) -> Saved:
    """Read a model onto the CPU."""
    name = os.fspath(path)
    try:
        with open(name, "rb"), safe_open(name, "pt") as file:  # open() names a failure best
            metadata = file.metadata() or {}
            _check_version(name, metadata)
            # A copy, since the tensors are mapped from a file that may be overwritten.
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        checked = "crc32" in metadata or metadata["format_version"] != "1"
        if checked and metadata.pop("crc32", None) != _checksum(metadata, tensors):
            raise InputError(f"{name} is damaged: its content does not match its checksum")
        return Saved(metadata["kind"], json.loads(metadata["settings"]), tensors)
    except OSError as error:
        raise InputError(f"cannot read the model {name}: {error.strerror or error}") from None
    except (SafetensorError, json.JSONDecodeError) as error:
        cause = f"is truncated, damaged or not a model file ({error})"
        raise InputError(f"{name} {cause if os.path.getsize(name) else 'is empty'}") from None


def _bytes(x: Tensor) -> memoryview:
    array = x.detach().cpu().flatten().contiguous().numpy()
    return array.astype(array.dtype.newbyteorder("<"), copy=False).data


def _checksum(metadata: dict[str, str], tensors: dict[str, Tensor]) -> str:
    """Of the metadata, each tensor's name, type and shape, and then their bytes by name."""
    if any(x.dtype not in _DTYPES for x in tensors.values()):
        return "a type that no model has"
    described = {name: [_DTYPES[x.dtype], x.shape] for name, x in tensors.items()}
    value = zlib.crc32(json.dumps([metadata, described], sort_keys=True).encode())
    for name in sorted(tensors):
        value = zlib.crc32(_bytes(tensors[name]), value)
    return f"{value:08x}"


def _check_version(name: str, metadata: dict[str, str]) -> None:
    version = metadata.get("format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that this torchalign reads: upgrade torchalign"
        )
    if not version.isdecimal() or not {"kind", "settings"} <= metadata.keys():
        raise InputError(f"{name} is a safetensors file, but not a torchalign model")
