"""What is the same in all sweeps of one shape: the groups, the memory's layout and the loops."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.lattice import inner_loops, layout, stripes, sweep
from torchalign.kernels.cpu.lattice.layout import (
    BLOCK_BYTES,
    CELL,
    COLUMN,
    JOB,
    MAX_LANES,
    OPERAND,
    ROW,
)
from torchalign.kernels.cpu.lattice.readers import Reading
from torchalign.kernels.cpu.runtime.threads import give_way
from torchalign.kernels.specs.recurrence import Recurrence, Signature, check_signature

RUN_BYTES = 2048
"""Pairs are interleaved until a diagonal is this long: rounding it to blocks then costs little."""
WINDOW_BYTES = 512 * 1024
"""Smaller windows read the rows of a tensor in pieces too short for the prefetcher."""
BANDED_CELLS = 1 << 18
"""Larger lattices of unlike lengths are swept one at a time, so that memory follows their band."""
STRIPE_ROWS = 256
"""The fewest rows in a stripe. A pair gets a thread for each 2 × STRIPE_ROWS of its short side."""
CELLS_PER_THREAD = 8192
"""Less work than this is done sooner than handed to another thread."""


class Plan(NamedTuple):
    driver: Any
    header: bytes
    """The job and after it the operands, but for the fields that differ from call to call."""
    kinds: list[int]
    lanes: int
    threads: int
    start: int
    """Where the threads' memory begins, after the header."""
    memory: int
    """In bytes, for the header and all threads."""
    values: Tensor
    """Like the result. Copying a tensor's description is the quickest way to make one."""
    striped: bool


@lru_cache(maxsize=1024)
def plan(
    recurrence: Recurrence,
    signature: Signature,
    threads: int,
    soft: bool,
    band: int | None,
    backward: bool,
    tracing: bool,
    reading: Reading | None = None,
) -> Plan:
    check_signature(recurrence, signature)
    height, width = size = signature.size
    (batch, _, _), dtype, _ = signature.scores[0]
    block, halo = BLOCK_BYTES // dtype.itemsize, max(move.step[0] for move in recurrence.moves)
    sharing = min(threads, min(size) // (2 * max(STRIPE_ROWS, recurrence.reach + 1)))
    striped = band is None and sharing >= 2 * batch > 0
    threads = max(1, min(threads, batch, 1 + batch * height * width // CELLS_PER_THREAD))
    threads = sharing if striped else threads
    channels = len(signature.scores) // len(recurrence.spans)
    parts = channels + soft
    moves, ends, depth = len(recurrence.moves), len(recurrence.ends), recurrence.reach + 1
    band = None if band is None else min(band, max(size))
    across = min(size) + 1 if band is None else min(*size, 2 * band + 1) + 1
    # The bands of pairs with unlike lengths lie apart, and a group holds all that is between them.
    ragged = bool(signature.lengths) and across <= min(size)
    lanes, most = 1, 1 if ragged and height * width > BANDED_CELLS else MAX_LANES
    while 2 * lanes <= min(most, batch / threads) and lanes * across * dtype.itemsize < RUN_BYTES:
        lanes *= 2
    across = min(size) + 1 if ragged and lanes > 1 else across

    margin = round_up(depth * lanes, block) + block
    strip = round_up((max(size) + 1) * lanes, block) + 2 * margin
    strip += block * (strip // block % 2 == 0)  # or else strips would compete for the same cache
    run = round_up(across * lanes, block) + block
    window = min(max(32, WINDOW_BYTES // (run * dtype.itemsize) // 16 * 16), height + width + 1)
    window = STRIPE_ROWS // 2 if striped else window
    exits, flows, rings = (margin + k * ends * parts * strip for k in range(3))
    mantissas = rings + moves * depth * parts * strip
    offset = mantissas - margin + len(recurrence.spans) * strip
    operands, kinds = [], []
    for ((_, rows, columns), _, _), (a, b) in zip(
        signature.scores, recurrence.spans * channels, strict=True
    ):
        whole = (rows, columns) == (max(height + 1 - a, 0), max(width + 1 - b, 0))
        kinds.append(CELL if whole else ROW if columns == 1 else COLUMN)
        place = {"kind": kinds[-1], "buffer": offset if whole else offset + margin}
        operands.append(
            _pack(OPERAND, height=rows, width=columns, source_span=a, target_span=b, **place)
        )
        offset += window * run if whole else 2 * strip
    scratch, offset = offset + margin, offset + (reading.strips * strip if reading else 0)
    nodes = min((height + 1) * (width + 1), across * (height + width + 1))
    plane = nodes * lanes + 2 * block * (height + width + 1)
    planes = (moves + 2 * ends * recurrence.local) * channels if backward or tracing else 0
    elements = round_up(offset + planes * plane * (not striped), block)
    tables = layout.table_bytes(lanes, height + width + 1, len(operands), strip)
    thread_bytes = round_up(elements * dtype.itemsize + tables, 4096)
    memory, shared = threads * thread_bytes, {}
    if striped:  # one more workspace comes first, and the planes, halos and counters come last
        stripe = round_up(max(height // (4 * threads), STRIPE_ROWS, depth), block)
        count, offset = height // stripe + 1, (memory + thread_bytes) // dtype.itemsize
        halos = offset + planes * plane
        end = round_up(halos + count * (height + width + 1) * moves * parts * halo, block)
        shared = {"stripe": stripe, "halo": halo, "halos": halos, "progress": end * dtype.itemsize}
        memory = shared["progress"] + count * BLOCK_BYTES

    loops = inner_loops.Variant(
        recurrence, dtype.itemsize, soft, band is not None, planes > 0, channels
    )
    reverse = loops._replace(soft=False, banded=False)
    job = _pack(
        JOB,
        batch=batch,
        height=height,
        width=width,
        lanes=lanes,
        band=-1 if band is None else band,
        local=recurrence.local,
        channels=channels,
        parts=parts,
        depth=depth,
        states=recurrence.states,
        move_count=moves,
        end_count=ends,
        operand_count=len(operands),
        forward=inner_loops.compiled(loops, "forward").address,
        backward=inner_loops.compiled(reverse, "backward").address if backward else 0,
        moves=move_table(recurrence).ctypes.data,
        reader=reading.function.address if reading else 0,
        computed=reading.computed if reading else 0,
        scratch=scratch,
        thread_bytes=thread_bytes,
        elements=elements,
        margin=margin,
        strip=strip,
        exits=exits,
        flows=flows,
        rings=rings,
        mantissas=mantissas,
        planes=offset,
        window=window,
        give_way=give_way(),
        **shared,
    )
    header = b"".join([job, *operands])
    start, values = round_up(len(header), 4096), torch.empty(batch, dtype=dtype, device="cpu")
    driver = (stripes if striped else sweep).compiled(dtype.itemsize)
    return Plan(driver, header, kinds, lanes, threads, start, start + memory, values, striped)


@cache
def move_table(recurrence: Recurrence) -> NDArray:
    """A recurrence's moves, and beside them its end states, as kernels read them."""
    ends = [*recurrence.ends, *[-1] * (len(recurrence.moves) - len(recurrence.ends))]
    return np.array(
        [
            (*move.step, -1 if move.origin is None else move.origin, move.state, end)
            for move, end in zip(recurrence.moves, ends, strict=True)
        ],
        layout.MOVE,
    )


def round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit


def _pack(record: np.dtype, **fields: int) -> bytes:
    return np.array(tuple(fields.get(name, 0) for name in record.names or ()), record).tobytes()
