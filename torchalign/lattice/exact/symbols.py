"""Brings strings, token lists and padded tensors to runs of ids."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Set
from itertools import chain, count
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.errors import InputError
from torchalign.kernels.specs.exact import Pairs
from torchalign.lattice.arguments import Lengths

Batch = Iterable[Any] | Tensor
Device = torch.device | str | None
SHORT = 40
"""Up to this length, finding a mark between strings is faster than asking for their lengths."""


class Side(NamedTuple):
    ids: Tensor
    """Every symbol of every sequence."""
    lengths: NDArray
    starts: NDArray

    @classmethod
    def of(cls, ids: Tensor, lengths: NDArray) -> Self:
        return cls(ids, lengths, lengths.cumsum() - lengths)


class Encoded(NamedTuple):
    source: Side
    target: Side
    symbol: Callable[[int], Any]
    """What an id stands for."""

    def pairs(self) -> Pairs:
        """Each source with the target in the same place."""
        n, m = len(self.source.lengths), len(self.target.lengths)
        if n != m:
            raise InputError(f"there are {n:,} sequences on one side but {m:,} on the other")
        spans = np.stack([y for x in self[:2] for y in (x.starts, x.lengths)])
        return Pairs(self.source.ids, self.target.ids, spans)

    def symbols(self, ids: Tensor) -> list[Any]:
        return [*map(self.symbol, ids.tolist())]

    def renumbered(self, rank: Callable[[Any], int]) -> tuple["Encoded", list[Any]]:
        """With ids from 0, given to the symbols by their rank, and those symbols in order."""
        ids = torch.cat([self.source.ids.int(), self.target.ids.int()])
        if len(ids) and ids.min() >= 0 and ids.max() < max(len(ids), 1 << 12):
            present = ids.bincount() > 0
            distinct, places = present.nonzero()[:, 0], present.cumsum(0) - 1
        else:
            distinct, ids = ids.unique(return_inverse=True)
            places = torch.arange(len(distinct), device=ids.device)
        symbols = self.symbols(distinct)
        order = np.argsort([*map(rank, symbols)], kind="stable")
        table = torch.from_numpy(order.argsort()).to(ids.device)[places].int()
        symbols = [symbols[k] for k in order]
        return self._with(table.index_select(0, ids), symbols.__getitem__), symbols

    def _with(self, ids: Tensor, symbol: Callable[[int], Any]) -> "Encoded":
        first, second = ids.split([len(self.source.ids), len(self.target.ids)])
        return Encoded(self.source._replace(ids=first), self.target._replace(ids=second), symbol)


def encode(
    sources: Batch,
    targets: Batch,
    source_lengths: Lengths = None,
    target_lengths: Lengths = None,
    device: Device = None,
    spaced: bool = False,
) -> Encoded:
    """The ids stay on the tensors' device, unless another is given.

    If they may be ``spaced``, other ids can lie between the sequences, which is faster.
    """
    given = (sources, source_lengths), (targets, target_lengths)
    sides = [_checked(*x) for x in given]
    devices = {x.ids.device for x in sides if isinstance(x, Side)}
    if len(devices) > 1 and device is None:
        raise InputError(f"the two sides are on different devices: {sorted(map(str, devices))}")
    device = next(iter(devices), "cpu") if device is None else device
    if isinstance(sides[0], Side) and isinstance(sides[1], Side):
        return _of_tensors(*(x._replace(ids=x.ids.to(device)) for x in (sides[0], sides[1])))
    lists = [_lists(x) if isinstance(x, Side) else x for x in sides]
    try:
        source, target, symbol = _characters(lists[0], spaced), _characters(lists[1], spaced), chr
    except TypeError:
        source, target, symbol = _tokens(lists)
    source, target = (x._replace(ids=x.ids.to(device)) for x in (source, target))
    return Encoded(source, target, symbol)


def encode_one(source: Any, target: Any, device: Device = None) -> Encoded:
    sides = [x[None] if isinstance(x, Tensor) and x.dim() == 1 else [x] for x in (source, target)]
    return encode(sides[0], sides[1], device=device)


def _checked(batch: Any, lengths: Lengths) -> Side | list[Any]:
    if isinstance(batch, np.ndarray) and batch.dtype.kind in "iu":
        batch = torch.from_numpy(batch.astype(np.int64))
    if not isinstance(batch, Tensor):
        if isinstance(batch, str | bytes | Mapping | Set) or not isinstance(batch, Iterable):
            raise TypeError(f"expected a list of sequences or a tensor, but got {batch!r:.40}")
        if lengths is not None:
            raise TypeError("lengths go with a padded tensor, not with a list")
        return batch if isinstance(batch, list) else [*batch]
    if batch.dim() != 2 or (batch.numel() and (batch.is_floating_point() or batch.is_complex())):
        raise TypeError(f"expected integers of shape [B, N], got {batch.dtype} {list(batch.shape)}")
    size, longest = batch.shape
    if lengths is None:
        return Side.of(batch.flatten(), np.full(size, longest))
    found = torch.as_tensor(lengths, device="cpu")
    if found.shape != (size,) or (size and found.is_floating_point()):
        raise InputError(f"lengths must be {size} integers, got {found.dtype} {list(found.shape)}")
    if size and not 0 <= found.min() <= found.max() <= longest:
        raise InputError(f"lengths must be from 0 to {longest}, got {found.min()} to {found.max()}")
    real = torch.arange(longest, device=batch.device) < found.to(batch.device)[:, None]
    return Side.of(batch[real], found.long().numpy())


def _of_tensors(source: Side, target: Side) -> Encoded:
    ids, encoded = torch.cat([source.ids.long(), target.ids.long()]), Encoded(source, target, int)
    if (ids.int() == ids).all():
        return encoded._with(ids.int(), int)
    distinct, ids = ids.unique(return_inverse=True)
    return encoded._with(ids.int(), distinct.tolist().__getitem__)


def _lists(side: Side) -> list[Any]:
    return [*side.ids.cpu().split(side.lengths.tolist())] if len(side.lengths) else []


def _characters(strings: list[str], spaced: bool) -> Side:
    if spaced and len(strings) > 100 and sum(map(len, strings[:100])) < 100 * SHORT:
        ids = _code_points("\0".join(strings))
        bounds = np.concatenate([[-1], np.flatnonzero(ids == 0), [len(ids)]])
        if len(bounds) == len(strings) + 1:
            starts = bounds[:-1] + 1
            return Side(torch.from_numpy(ids), bounds[1:] - starts, starts)
    return Side.of(torch.from_numpy(_code_points("".join(strings))), _lengths(strings))


def _code_points(text: str) -> NDArray:
    try:
        return np.frombuffer(bytearray(text, "latin-1"), np.uint8)
    except UnicodeEncodeError:
        return np.frombuffer(bytearray(text, "utf-32-le", "surrogatepass"), np.int32)


def _lengths(sequences: list[Any]) -> NDArray:
    return np.fromiter(map(len, sequences), np.int64, len(sequences))


def _tokens(lists: list[list[Any]]) -> tuple[Side, Side, Any]:
    ids: dict[Any, int] = defaultdict(count().__next__)
    sides = []
    try:
        for batch in lists:
            rows = [x.tolist() if isinstance(x, Tensor | np.ndarray) else x for x in batch]
            found = np.fromiter(map(ids.__getitem__, chain.from_iterable(rows)), np.int32)
            sides.append(Side.of(torch.from_numpy(found), _lengths(rows)))
    except TypeError as error:
        raise TypeError(
            f"each sequence must be a string, a list of hashable tokens or a 1-d tensor ({error})"
        ) from None
    if Tensor in map(type, ids):  # tensors hash by identity
        plain = [[[y.item() if type(y) is Tensor else y for y in x] for x in b] for b in lists]
        return _tokens(plain)
    return sides[0], sides[1], [*ids].__getitem__
