"""All threads on one long pair: each sweeps a stripe of rows, a window behind the stripe before it.

The first workspace holds the pair as `sweep` would: its planes, exits and shared scores. A thread
has rings and windows of its own, and its diagonals are the pair's, cut to its stripe. After each
diagonal a stripe hands on its *halo*, the few rows of its rings that the next stripe's moves read.
Stripes are taken in order, so the one that a thread waits for has always been begun.

Two stripes never add to a column's gradient at once, since the lower one is in earlier columns.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from torchalign.kernels.cpu.lattice import layout, sweep
from torchalign.kernels.cpu.lattice.inner_loops import call
from torchalign.kernels.cpu.lattice.layout import BLOCK_BYTES, CELL, JOB, NEVER, UNWANTED, Group
from torchalign.kernels.cpu.runtime.atomics import observe, publish, take_ticket
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import callback, helper, leaf
from torchalign.kernels.cpu.runtime.memory import call_address, view
from torchalign.kernels.cpu.runtime.threads import run_callback

OPEN, FORWARD, TURN, BACKWARD, CLOSE = range(5)
STEPS = 5


def run(driver: Any, job: NDArray, threads: int) -> None:
    """``job`` holds the one record. The steps between the two sweeps take one thread."""
    for pair in range(job["batch"][0]):
        for step in range(STEPS if job["backward"][0] else BACKWARD):
            job["step"], job["next_thread"], job["next_group"] = pair * STEPS + step, 1, 0
            run_callback(driver, job.ctypes.data, threads if step in (FORWARD, BACKWARD) else 1)


@cache
def compiled(size: int) -> Any:
    dtype = np.dtype(f"f{size}")

    def stripes(address: int) -> None:
        job = view(address, 1, JOB)[0]
        whole, (pair, step) = layout.carve(job, job.memory, dtype), divmod(job.step, STEPS)
        if step == OPEN:
            sweep.arrange(job, whole, pair)
            sweep.open_forward(job, whole)
        elif step == TURN:
            sweep.close(job, whole)
            if job.backward:
                sweep.open_backward(job, whole)
        elif step == CLOSE:
            sweep.close_backward(job, whole)
        count = whole.frame.rows // job.stripe + 1
        if step in (FORWARD, BACKWARD):
            offset = take_ticket(address + layout.NEXT_THREAD) * job.thread_bytes
            own = layout.carve(job, job.memory + offset, dtype)
            sweep.arrange(job, own, pair)
            _share(whole, own, -offset // size)
            while True:
                number = take_ticket(address + layout.NEXT_GROUP)
                if number >= count:
                    break
                _stripe(job, whole, own, number, count, step == BACKWARD)
        else:
            for k in range(count):
                publish(job.memory + job.progress + k * BLOCK_BYTES, -NEVER)

    return callback(stripes, types.void(types.int64), dtype.name)


@leaf
def _share(whole: Group, own: Group, shift: int) -> None:
    """Point a thread's offsets into the first workspace, which is so many elements away."""
    own.frame.exits, own.frame.planes = whole.frame.exits + shift, whole.frame.planes + shift
    own.frame.scratch = whole.frame.scratch + shift
    for k in range(len(own.places)):
        given, place = whole.places[k], own.places[k]
        place.kind, place.scores, place.gradient = given.kind, given.scores + shift, UNWANTED
        if given.kind != CELL and given.gradient != UNWANTED:
            place.gradient = given.gradient + shift


@helper
def _stripe(job: Any, whole: Group, own: Group, k: int, count: int, backward: bool) -> None:
    """Sweep the k-th stripe in the direction's order. Its counter is how far it has come."""
    top = (count - 1 - k if backward else k) * job.stripe
    bottom, columns = top + job.stripe, own.frame.columns
    end = own.frame.rows + columns + 1
    for d in range(end):
        own.diagonals[d].low = min(max(whole.diagonals[d].low, top), bottom)
        own.diagonals[d].high = min(max(whole.diagonals[d].high, top), bottom)
    sweep.reset_rings(job, own, backward)
    # The stripe's own diagonals, with those whose halo it reads; and those of the stripe before it.
    first, last = max(top - job.depth, 1), min(bottom + columns + job.depth, end)
    since, until = (bottom, bottom + job.stripe + columns) if backward else (1, top + columns)
    counter = job.memory + job.progress + k * BLOCK_BYTES
    for done in range(0, end - 1, job.window):
        start = end - done - job.window if backward else 1 + done
        start, stop = max(start, first), min(start + job.window, last)
        if start >= stop:
            continue
        while k and observe(counter - BLOCK_BYTES) < done:
            if job.give_way:
                call_address(job.give_way, (k,))
        if backward:
            sweep.place_gradients(job, own, start)
        else:
            sweep.read_window(job, own, start, stop)
        for step in range(stop - start):
            d = stop - 1 - step if backward else start + step
            call(job.backward if backward else job.forward, own, d, d + 1, job.temperature)
            _hand_on(job, whole.work, own.work, k, d, top, backward, since <= d < until)
        if backward:
            sweep.write_window(job, own, start, stop)
        publish(counter, done)
    publish(counter, NEVER)


@leaf
def _hand_on(
    job: Any, shared: NDArray, work: NDArray, k: int, d: int, top: int, backward: bool, given: bool
) -> None:
    """Give a diagonal's halo to the next stripe, and take that of the last, if it has given one."""
    size, diagonals = job.move_count * job.parts * job.halo, job.height + job.width + 1
    at = job.halos + (k * diagonals + d) * size
    inner = top if backward else top + job.stripe - job.halo
    outer = top + job.stripe if backward else top - job.halo
    gives = inner + job.halo <= job.strip - job.margin
    for ring in range(job.move_count if backward else job.states):
        for part in range(job.channels if backward else job.parts):
            strip = job.rings + ((d % job.depth + ring * job.depth) * job.parts + part) * job.strip
            for row in range(job.halo):
                if gives:
                    shared[unsigned(at)] = work[unsigned(strip + inner + row)]
                if k and given:
                    work[unsigned(strip + outer + row)] = shared[unsigned(at - diagonals * size)]
                elif k and backward:  # forward, old values reach only nodes beyond the last column
                    work[unsigned(strip + outer + row)] = 0
                at += 1
