"""What the ranks of ``torch.distributed`` do together. One rank alone sends nothing."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchalign.errors import InputError, RankError
from torchalign.ranks import Shard, launch


class ProcessGroup(Shard):
    def sum_(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors if self.ranks > 1 else ():
            with _talking():
                dist.all_reduce(tensor)

    def union(self, keys: Tensor) -> Tensor:
        """The sorted, distinct keys of all ranks, from each one's own."""
        result = keys
        for rank, size in enumerate(self.collect(len(keys))):
            theirs = keys if rank == self.rank else keys.new_empty(size)
            if size and self.ranks > 1:
                with _talking():
                    dist.broadcast(theirs, rank)
            if rank != self.rank:
                result = merged(result, theirs)
        return result

    def collect(self, value: Any) -> list[Any]:
        """Every rank's small value. No rank goes on before all have come this far."""
        values = [value] * self.ranks
        if self.ranks > 1:
            with _talking():
                dist.all_gather_object(values, value)
        return values

    def from_first(self, value: Any) -> Any:
        box = [value]
        if self.ranks > 1:
            with _talking():
                dist.broadcast_object_list(box)
        return box[0]

    def lines(self, own: Iterable[str], first: int = 0) -> Iterable[str]:
        """On rank 0, a block's lines in order, where ``first`` is the number of its first pair."""
        if self.ranks == 1:
            return own
        shares: list[Any] = [()] * self.ranks
        with _talking():
            dist.gather_object(list(own), None if self.rank else shares)
        turn = first % self.ranks
        dealt = chain.from_iterable(zip_longest(*shares[turn:], *shares[:turn]))
        return [line for line in dealt if line is not None]


@contextmanager
def joined(device: str) -> Iterator[None]:
    """Be one of the ranks that torchrun's environment describes: by NCCL on GPUs, else by gloo."""
    gpu = torch.device(device).type == "cuda"
    if gpu:
        torch.cuda.set_device(device)
    with _talking():
        dist.init_process_group("cpu:gloo,cuda:nccl" if gpu else "gloo")
    if gpu:
        _check_own_gpu(torch.device(device))
    yield
    dist.destroy_process_group()  # not after an error, when the others may never come to it


def _check_own_gpu(device: torch.device) -> None:
    """NCCL fails, or hangs, if two ranks share one."""
    own = getattr(torch.cuda.get_device_properties(device), "uuid", None)
    found = ProcessGroup(*launch()).collect(str(own or launch().rank))
    for rank, name in enumerate(found):
        if name in found[:rank]:
            raise InputError(
                f"ranks {found.index(name)} and {rank} have the same GPU. Pass --device cuda with "
                "no number, so that each takes its own"
            )


def merged(ours: Tensor, theirs: Tensor) -> Tensor:
    """The union of two sorted sets, without sorting it anew."""
    if ours.is_cpu:
        both = np.concatenate([ours.numpy(), theirs.numpy()])
        both.sort(kind="stable")  # which finds the two runs, and merges them
        return torch.from_numpy(both[np.append(True, both[1:] != both[:-1])[: len(both)]])
    places = torch.searchsorted(ours, theirs)
    new = torch.cat([ours, ours.new_full((1,), -1)])[places] != theirs
    places = places[new] + torch.arange(int(new.sum()), device=ours.device)
    result = ours.new_full((len(ours) + len(places),), -1).index_copy_(0, places, theirs[new])
    return result.masked_scatter_(result < 0, ours)


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise RankError(f"rank {launch().rank} lost contact with another rank ({cause})") from None
