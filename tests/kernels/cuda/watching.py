"""Finds races and stray accesses in Triton kernels, although the interpreter runs them in order.

An access is ordered after a conflicting one only in the same lane, by a barrier in the same
program, or by a barrier, a release, an acquire and a barrier. A poll is given the oldest progress
that it has not yet seen, so a program that waits for too little is caught reading ahead.
"""

from collections import defaultdict

import numpy as np
import torch
from triton._C.libtriton import ir
from triton.runtime.interpreter import interpreter_builder as builder

from torchalign.kernels.cuda.runtime import launch


def extent(x):
    """The bytes from a tensor's first element to the end of its last."""
    last = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True))
    return (last + 1) * x.itemsize * (x.numel() > 0)


class Watcher:
    def __init__(self, monkeypatch):
        self.launches, self.ordered_reads = [], 0
        hooks = {
            "create_masked_load": lambda pointers, mask, *_: self.access(pointers, mask, False),
            "create_masked_store": lambda pointers, _, mask, *__: self.access(pointers, mask, True),
            "create_barrier": self.barrier,
            "set_grid_idx": self.begin_program,
        }
        for name, hook in hooks.items():
            monkeypatch.setattr(builder, name, self.before(getattr(builder, name), hook))
        monkeypatch.setattr(launch, "start", self.before(launch.start, self.begin_launch))
        self.plain_atomic = builder.create_atomic_rmw
        monkeypatch.setattr(builder, "create_atomic_rmw", self.atomic)

    @staticmethod
    def before(function, hook):
        return lambda *x, **named: (hook(*x, **named), function(*x, **named))[1]

    def begin_launch(self, kernel, programs, warps, device, **arguments):
        values = [x for y in arguments.values() for x in (y if type(y) is tuple else [y])]
        spans = [(x.data_ptr(), extent(x)) for x in values if isinstance(x, torch.Tensor)]
        self.starts, self.sizes = np.array(spans, np.uint64).T
        self.writes, self.reads, self.releases = {}, defaultdict(dict), defaultdict(list)
        self.launches.append((kernel.__name__, programs))

    def begin_program(self, x, y, z):
        self.program, self.known, self.acquired, self.polls = x, {x: 0}, {}, 0

    def barrier(self):
        for program, epoch in self.acquired.items():
            self.known[program] = max(epoch, self.known.get(program, 0))
        self.known[self.program] += 1

    def addresses(self, pointers, mask):
        found = pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)]
        assert (found[:, None] - self.starts < self.sizes).any(1).all(), "out of bounds"
        return found.tolist()

    def access(self, pointers, mask, writing):
        now = self.known[self.program]
        lanes = np.flatnonzero(np.broadcast_to(mask.data != 0, pointers.data.shape)).tolist()
        for address, lane in zip(self.addresses(pointers, mask), lanes, strict=True):
            # Every thread makes an access to a single number, so that is no lane's own.
            thread = self.program, lane if pointers.data.size > 1 else object()
            earlier = [self.writes[address]] if address in self.writes else []
            self.ordered_reads += bool(earlier) and not writing and earlier[0][0] != thread
            if writing:
                earlier += self.reads.pop(address, {}).items()
                self.writes[address] = thread, now
            else:
                self.reads[address][thread] = now
            assert all(x == thread or epoch < self.known.get(x[0], 0) for x, epoch in earlier), (
                "a race"
            )

    def atomic(self, operation, pointers, value, mask, semantic, scope):
        addresses = self.addresses(pointers, mask)
        result = self.plain_atomic(operation, pointers, value, mask, semantic, scope)
        if semantic == ir.MEM_SEMANTIC.RELEASE:
            self.releases[addresses[0]].append((value.data.copy(), dict(self.known)))
        elif semantic == ir.MEM_SEMANTIC.ACQUIRE:
            result.data[...], self.acquired = self.releases[addresses[0]][self.polls - 1]
        elif value.data.tolist() == [0] and value.data.dtype == np.int32:
            assert self.polls < len(self.releases[addresses[0]]), "it would wait for ever"
            result.data[...] = self.releases[addresses[0]][self.polls][0]
            self.polls += 1
        return result
