"""A simulated GPU. It runs the PTX that Triton compiles, and counts what a GPU would have to do.

* `launches` has Triton compile for a GPU, and runs each launch on the CPU.
* `ptx` and `instructions` translate PTX to C, and `machine.c` schedules its threads.
* `device` gives a CPU build of torch the devices ``cuda:0`` and ``cuda:1``. It needs
  `building.load_device_guard` to be called before torch is imported.

It finds wrong values, accesses outside a tensor, misaligned accesses, deadlocks, a missing wait
between blocks, reliance on the order of blocks, tensors on mixed devices, and waits for the host.

It gives no times. It counts PTX, not machine code, and bytes asked for, not cache misses. Its
memory is sequentially consistent, so it cannot find a missing barrier:
`tests/kernels/cuda/watching.py` does that. An instruction that it does not know is an error.
"""
