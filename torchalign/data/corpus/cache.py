"""Batches that are kept for many passes: on their device, and beyond a budget in scratch files."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchalign.data.corpus.store import Store
from torchalign.kernels.allocation import free_memory, pinned, uploaded
from torchalign.kernels.halving import halves, halving

_Item = TypeVar("_Item")


class BatchCache(Generic[_Item]):
    """Each batch is a tuple of tensors. On a GPU the default budget is half of the free memory."""

    def __init__(self, store: Store, device: torch.device, items: Iterable[_Item] = ()) -> None:
        self._store, self._device = store.fork(), device
        if device.type == "cuda" and store.memory is None:
            self._store.memory = store.used + free_memory(device) // 2
        self._items = [self._placed(item) for item in items]

    def transform(self, function: Callable[[_Item], Any]) -> None:
        """Replace each batch by a function of it."""
        items = []
        for kept in self._items:
            item = self._fetched(kept)
            items += [kept if x is item else self._placed(x) for x in halving(function, [item])]
        self._items = items

    def __iter__(self) -> Iterator[_Item]:
        """Changes to a batch's ``own`` tensor are kept."""
        for kept in self._items:
            item = self._fetched(kept)
            yield item
            self._keep(kept, item)

    def attempt(self, function: Callable[[_Item], Any]) -> Iterator[bool]:
        """Call a function on each batch, and tell whether it got through.

        Where a GPU runs out of memory, the batch is halved for good, and its halves come next.
        """
        index = 0
        while index < len(self._items):
            kept = self._items[index]
            if done := self._tried(function, kept):
                index += 1
            else:
                self._items[index : index + 1] = halves(kept)
            yield done

    def _tried(self, function: Callable[[_Item], Any], kept: Any) -> bool:
        try:
            function(item := self._fetched(kept))
        except torch.OutOfMemoryError:
            if len(kept.indices) < 2:
                raise
            return False
        self._keep(kept, item)
        return True

    def _fetched(self, kept: Any) -> Any:
        return tree_map_only(Tensor, partial(uploaded, device=self._device), kept)

    def _keep(self, kept: Any, item: Any) -> None:
        # The host never reads this copy: the next upload does, on the same stream.
        if getattr(kept, "own", None) is not getattr(item, "own", None):
            kept.own.copy_(item.own, non_blocking=self._device.type == "cuda")
        self._store.release()

    def _placed(self, item: Any) -> Any:
        if self._store.admits(sum(x.nbytes for x in tree_leaves(item) if isinstance(x, Tensor))):
            return item
        own = getattr(item, "own", None)
        staged = pinned(own.cpu()) if own is not None and own.is_cuda else None
        return tree_map_only(
            Tensor, lambda x: staged if x is own and staged is not None else self._spilled(x), item
        )

    def _spilled(self, tensor: Tensor) -> Tensor:
        return torch.from_numpy(self._store.spilled(tensor.cpu().numpy()))
