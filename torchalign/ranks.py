"""A process's place among those that share a job."""

import os
from typing import NamedTuple


class Shard(NamedTuple):
    """A rank keeps every pair whose number is its own modulo the number of ranks."""

    rank: int = 0
    ranks: int = 1

    def before(self, number: int) -> int:
        """How many of its pairs precede this one of the whole corpus."""
        return -(-(number - self.rank) // self.ranks)


def launch() -> Shard:
    """The place that torchrun gave this process. Only rank 0 reports."""
    values = [os.environ.get(name, "") for name in ("RANK", "WORLD_SIZE")]
    started = "MASTER_ADDR" in os.environ and all(map(str.isdecimal, values))
    return Shard(*map(int, values)) if started else Shard()
