"""Stand-in devices on a CPU build of torch: real values, CUDA's rules, and counters.

Tensors from ``empty`` hold NaN.
"""

import contextlib
import sys
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

from tests.gpusim import building, launches

WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_unique2",
    "unique_consecutive",
    "unique_dim",
    "bincount",
    "equal",
    "is_nonzero",
    "masked_scatter_",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FLOAT_ONLY = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot"}
EMPTY = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
FREE = EMPTY | {"_unsafe_view", "detach", "lift_fresh", "_local_scalar_dense"}
WRITE_ONLY = {"zero_", "fill_", "copy_"}
"""These do not read their first argument."""
MEMORY = 16 << 30
STAGED = 1 << 16
"""A larger copy to the device waits, unless it is from pinned memory."""
ELEMENT_INSTRUCTIONS = 8
"""What a torch operation is taken to cost for each element of its largest tensor."""


class Log:
    """What the device did. The counters are by the torchalign line that asked."""

    def __init__(self):
        self.free, self.limit = MEMORY, MEMORY
        """The memory that the device says is free, and the largest tensor that it really gives."""
        self.reset()

    def reset(self):
        self.operations, self.waits, self.uploads = Counter(), Counter(), Counter()
        self.refused = self.largest = self.torch_bytes = self.torch_elements = (
            self.torch_doubles
        ) = 0
        launches.records.clear()

    @property
    def kernels(self):
        return launches.records

    @property
    def launches(self):
        return self.operations.total() + len(self.kernels)

    @property
    def instructions(self):
        """Of all threads, idle lanes included, with an estimate for torch's operations."""
        own = 32 * sum(x.instructions for x in self.kernels)
        return own + ELEMENT_INSTRUCTIONS * self.torch_elements

    @property
    def doubles(self):
        """Those of the instructions that compute in float64."""
        return 32 * sum(x.doubles for x in self.kernels) + self.torch_doubles

    @property
    def bytes(self):
        return sum(x.loaded + x.stored for x in self.kernels) + self.torch_bytes

    def charge(self, name, inputs, outputs):
        """A torch operation reads each input once, and writes each output once."""
        blind = name in WRITE_ONLY or name.startswith("new_") or name.endswith("_like")
        tensors = [x for x in (*inputs[blind:], *outputs) if on_device(x)]
        sizes = [min(x.numel(), x.host.untyped_storage().nbytes() // x.itemsize) for x in tensors]
        self.torch_bytes += sum(n * x.itemsize for n, x in zip(sizes, tensors, strict=True))
        self.torch_elements += max(sizes, default=0)
        if any(x.dtype == torch.float64 for x in inputs) and not blind:
            self.torch_doubles += max(sizes, default=0)

    def __repr__(self):
        return (
            f"{self.launches} launches ({len(self.kernels)} Triton), {self.waits.total()} waits, "
            f"{self.uploads.total()} blocking uploads, largest tensor {self.largest / 2**20:.1f} MB"
        )


LOG = Log()


def caller():
    frame = sys._getframe(1)
    while frame and "/torchalign/" not in frame.f_code.co_filename:
        frame = frame.f_back
    if not frame:
        return "outside"
    return f"{frame.f_code.co_filename.split('/torchalign/')[-1]}:{frame.f_lineno}"


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host, device):
        self = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=device
        )
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        LOG.waits[caller()] += 1
        return self.host.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        LOG.waits[caller()] += 1
        return self.host.numpy().copy()


def on_device(x):
    return isinstance(x, DeviceTensor)


def pin(x):
    copy = x.clone(memory_format=torch.contiguous_format)
    copy.untyped_storage().pinned = True
    return copy


def is_pinned(x):
    return hasattr(x.untyped_storage(), "pinned")


class Current:
    """Stands in for `torch.cuda.device`."""

    def __init__(self, device):
        self.index = device if isinstance(device, int) else torch.device(device).index or 0

    def __enter__(self):
        self.before, launches.settings.current = launches.settings.current, self.index

    def __exit__(self, *error):
        launches.settings.current = self.before


def check(function, name, args, kwargs, tensors, devices):
    """Refuse what CUDA refuses."""
    strays = [
        x
        for x in tensors
        if not on_device(x) and (x.dim() or (x is args[0] and name.endswith("_")))
    ]
    if name in INDEXING and on_device(args[0]):  # indices on the CPU are copied, which waits
        indices = [x for x in strays if any(x is i for i in args[1])]
        LOG.uploads[caller()] += bool(indices)
        strays = [x for x in strays if not any(x is i for i in indices)]
    elif name in INDEXING:
        strays = [args[0]]
    if (devices and strays) or len(devices) > 1:
        raise RuntimeError(
            f"Expected all tensors to be on the same device: {function} at {caller()}"
        )
    if name in FLOAT_ONLY and not tensors[0].is_floating_point():
        raise RuntimeError(f"{function} is not implemented for integers on CUDA, at {caller()}")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a 'cuda' generator but found 'cpu', at {caller()}")


def count(function, name, args, kwargs, device):
    if name in ("_to_copy", "copy_"):
        blocking = not (kwargs.get("non_blocking") or args[2:] == (True,))
        source = args[name == "copy_"]
        if device.type == "cpu":
            if blocking or name != "copy_" or not is_pinned(args[0]):
                LOG.waits[caller()] += 1
        elif not on_device(source) and (
            blocking or (source.nbytes > STAGED and not is_pinned(source))
        ):
            LOG.uploads[caller()] += 1
    elif (
        name in WAITING
        or (name == "repeat_interleave" and kwargs.get("output_size") is None)
        or (
            name in INDEXING
            and any(i is not None and i.dtype == torch.bool for i in args[1])
            and (name == "index" or args[2].dim())
        )
    ):
        LOG.waits[caller()] += 1
    if not function.is_view and name not in FREE:
        LOG.operations[caller()] += 1


def dispatch(function, args, kwargs):
    name, wanted = function.overloadpacket.__name__, kwargs.get("device")
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    devices = {x.device for x in tensors if on_device(x)}
    if not devices and (wanted is None or wanted.type != "cuda"):
        return function(*args, **kwargs)
    if function.namespace == "torchalign":  # run the operator's Python with the stand-in still on
        keys = torch._C.DispatchKey.CUDA, torch._C.DispatchKey.CompositeExplicitAutograd
        with Dispatch():
            return function._op_dk(
                keys[not function.has_kernel_for_dispatch_key(keys[0])], *args, **kwargs
            )
    if torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), "CompositeImplicitAutograd"):
        with Dispatch():
            return function.decompose(*args, **kwargs)
    if name not in ("_to_copy", "copy_"):
        check(function, name, args, kwargs, tensors, devices)
    device = args[0].device if name == "copy_" else wanted or next(iter(devices))
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", launches.settings.current)
    count(function, name, args, kwargs, device)

    plain, options = tree_map(lambda x: x.host if on_device(x) else x, (args, kwargs))
    if wanted is not None:
        options["device"] = torch.device("cpu")
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, True):
        result = function(*plain, **options)
    if device.type == "cpu":
        return result
    if name in EMPTY and result.is_floating_point():
        result.fill_(torch.nan)
    given = {} if function.is_view else {id(x.host): x for x in tensors if on_device(x)}

    def wrap(x):
        if not isinstance(x, torch.Tensor):
            return x
        if id(x) in given and given[id(x)].shape == x.shape:
            return given[id(x)]
        if not function.is_view:
            if x.nbytes > LOG.limit:
                LOG.refused += 1
                raise torch.OutOfMemoryError(f"CUDA out of memory, for {x.nbytes} bytes")
            LOG.largest = max(LOG.largest, x.nbytes)
        return DeviceTensor(x, device)

    result = tree_map(wrap, result)
    if not function.is_view and name not in FREE:
        LOG.charge(name, tensors, tree_leaves(result))
    aliasing = function.is_view or torch.Tag.inplace_view in function.tags
    return return_and_correct_aliasing(function, args, kwargs, result) if aliasing else result


class Dispatch(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


class Makers(torch.overrides.TorchFunctionMode):
    """Catches the calls that build a tensor from Python data, which go round the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and on_device(args[0]):
            function, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": args[0].device, **kwargs},
            )
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and on_device(args[0]):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            args = (
                args[0],
                tuple(torch.as_tensor(i) if isinstance(i, list | np.ndarray) else i for i in index),
                *args[2:],
            )
        if (
            function in (torch.tensor, torch.as_tensor)
            and kwargs.get("device") is not None
            and not on_device(args[0])
        ):
            device, needs_gradient = kwargs.pop("device"), kwargs.pop("requires_grad", False)
            return function(*args, **kwargs).to(device).requires_grad_(needs_gradient)
        return function(*args, **kwargs)


@contextlib.contextmanager
def gpu():
    """Within this, tensors can be put on `cuda:0` and `cuda:1`. Gives the `Log`."""
    if cause := building.load_device_guard():
        raise RuntimeError(cause)
    properties = SimpleNamespace(
        total_memory=MEMORY, multi_processor_count=108, name="simulated GPU", major=8, minor=0
    )
    answers = {
        "is_available": True,
        "device_count": 2,
        "is_current_stream_capturing": False,
        "synchronize": None,
        "_lazy_init": None,
        "get_device_properties": properties,
        "get_device_name": properties.name,
        "get_device_capability": (8, 0),
        "memory_reserved": 0,
        "memory_allocated": 0,
    }
    stand_ins = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    stand_ins["mem_get_info"] = lambda device=None: (LOG.free, MEMORY)
    stand_ins["current_device"] = lambda: launches.settings.current
    LOG.__init__()
    with (
        mock.patch.multiple(torch.cuda, device=Current, **stand_ins),
        mock.patch.object(torch.Tensor, "pin_memory", pin),
        Makers(),
        Dispatch(),
        torch.autograd.set_multithreading_enabled(False),
    ):
        yield LOG
