"""Writes the source of a kernel that has a thread for each lane. Most programs are one warp.

A lattice kernel depends on a recurrence, and so needs lists of values. Triton has those only from
version 3.3, and each later version treats them differently. So Python runs the loops over moves,
rows and states, and Triton gets flat code that every version compiles.

Shuffles and accesses of several words are written in PTX, as Triton has no way to ask for them.
Where there is no PTX (in the interpreter, and on AMD's GPUs) they are written in Triton.
"""

import hashlib
import itertools
import linecache
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl

from torchalign.kernels.cuda.runtime import launch

LANES = 32


def _operator(template: str) -> Callable[..., "Value"]:
    return lambda self, *others: self.source.let(template.format(self, *others))


class Value:
    """A name in the kernel. Each operator writes a line, and gives the name of its result."""

    def __init__(self, source: "Source", name: str) -> None:
        self.source, self.name = source, name

    def __str__(self) -> str:
        return self.name

    __add__, __sub__, __mul__ = _operator("{} + {}"), _operator("{} - {}"), _operator("{} * {}")
    __truediv__, __floordiv__ = _operator("{} / {}"), _operator("{} // {}")
    __mod__, __and__, __or__ = _operator("{} % {}"), _operator("{} & {}"), _operator("{} | {}")
    __lshift__, __rshift__ = _operator("{} << {}"), _operator("{} >> {}")
    __lt__, __le__ = _operator("{} < {}"), _operator("{} <= {}")
    __gt__, __ge__ = _operator("{} > {}"), _operator("{} >= {}")
    __xor__, __invert__ = _operator("{} ^ {}"), _operator("~{}")
    equals, differs = _operator("{} == {}"), _operator("{} != {}")
    to, bits = _operator("tl.cast({}, tl.{})"), _operator("tl.cast({}, tl.{}, bitcast=True)")
    where = _operator("tl.where({}, {}, {})")
    """Of a condition: the first argument where it holds, and otherwise the second."""
    maximum, minimum = _operator("tl.maximum({}, {})"), _operator("tl.minimum({}, {})")

    def clamp(self, low: "Value | int", high: "Value | int") -> "Value":
        return self.minimum(high).maximum(low)


class Source:
    """A kernel under construction. Its real numbers are of one dtype."""

    def __init__(self, name: str, dtype: torch.dtype, warps: int = 1) -> None:
        self.name, self.dtype, self.size = name, dtype, dtype.itemsize
        self.lanes = LANES * warps
        self.real = f"float{8 * self.size}"
        self.ptx = _has_ptx()
        self._lines: list[str] = []
        self._parameters: dict[str, str] = {}
        self._depth, self._count = 1, itertools.count()
        self.lane = self.call("arange", 0, self.lanes)
        self.zero, self.one = self.full(0.0), self.full(1.0)
        self.never = self.full("float('-inf')")

    def line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    def let(self, expression: object) -> Value:
        value = self.fresh()
        self.line(f"{value} = {expression}")
        return value

    def fresh(self) -> Value:
        return Value(self, f"v{next(self._count)}")

    def call(self, function: str, *arguments: object, **named: object) -> Value:
        words = [*map(str, arguments), *(f"{name}={x}" for name, x in named.items())]
        return self.let(f"tl.{function}({', '.join(words)})")

    def full(self, value: object, kind: str | None = None) -> Value:
        """A number in every lane."""
        return self.call("full", [self.lanes], value, f"tl.{kind or self.real}")

    def program(self) -> Value:
        return self.call("program_id", 0).to("int64")

    def thread(self) -> Value:
        """Its number among those of all programs."""
        return self.program() * self.lanes + self.lane

    def pointer(self, name: str) -> Value:
        self._parameters[name] = "tl.tensor"
        return Value(self, name)

    def integer(self, name: str, kind: str = "int32") -> Value:
        self._parameters[name] = f"tl.{kind}"
        return Value(self, name).to(kind)  # the interpreter takes the type from the value

    def flag(self, name: str, bit: int = 0) -> Value:
        """One bit of a parameter, in every lane. The interpreter cannot spread a truth value."""
        return (self.full(1 << bit, "int32") & self.integer(name)).differs(0)

    def number(self, name: str) -> Value:
        """A real parameter, in every lane. Its argument comes from `launch.number`."""
        if self.dtype == torch.float64:
            return self.integer(name, "int64").bits(self.real) + self.zero
        self._parameters[name] = "tl.float32"
        return self.zero + Value(self, name)

    def variable(self, initial: Value) -> Value:
        """A name to `assign` to. It must start as a value of its own: Triton takes a name that a
        loop's first pass leaves with the same value for one that never changes."""
        return initial + 0

    def variables(self, initial: Iterable[Value]) -> list[Value]:
        return [self.variable(x) for x in initial]

    def assign(self, variables: Iterable[Value], values: Iterable[Value]) -> None:
        """Give new values to names from outside this block, all at once."""
        for variable, value in zip(variables, [self.let(x) for x in values], strict=True):
            self.line(f"{variable} = {value}")

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        self.line(f"{header}:")
        self._depth += 1
        yield
        self._depth -= 1

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: Value | int) -> Iterator[Value]:
        index = self.fresh()
        with self.block(f"for {index} in range({start}, {stop}, {step})"):
            yield index.to("int32")

    def at_least(self, value: Value, bound: Value) -> Value:
        """The greater of the two, and the bound in place of NaN."""
        return value.maximum(bound) if self.ptx else (value > bound).where(value, bound)

    def greater(self, first: Value, second: Value) -> Value:
        """Or NaN, if either is."""
        return self.call("maximum", first, second, "tl.PropagateNan.ALL")

    def most(self, value: Value) -> Value:
        """The greatest of the lanes' integers, as one number, which can steer a loop."""
        return self.call("max", value, 0)

    def any(self, condition: Value) -> Value:
        return self.most(condition.to("int32")) > 0

    def barrier(self) -> None:
        """What any lane stored before it, all can read after it."""
        self.line("tl.debug_barrier()")

    def fma(self, first: Value, second: Value, added: Value) -> Value:
        return self.call("fma", first, second, added)

    def dot(
        self, first: Sequence[Value], second: Sequence[Value], to: Value | None = None
    ) -> Value:
        """The sum of products, added to a value if one is given."""
        for x, y in zip(first, second, strict=True):
            to = x * y if to is None else self.fma(x, y, to)
        return self.zero if to is None else to

    def matches(self, symbols: Sequence[Value], symbol: Value) -> Value:
        """int32, with bit k set if the kth of the symbols is this one."""
        bits = self.full(0, "int32")
        for k, x in enumerate(symbols):
            bits = x.equals(symbol).where(bits | (1 << k if k < 31 else -(1 << k)), bits)
        return bits

    def count_bits(self, bits: Value) -> Value:
        """Of an int32."""
        if self.ptx:
            return self._assembly("popc.b32 $0, $1;", [("r", "int32")], [("r", bits)])[0]
        return sum((bits >> k & 1 for k in range(1, 32)), bits & 1)

    def exp(self, value: Value) -> Value:
        return self.call("exp2", value * self.full(math.log2(math.e)))

    def log(self, value: Value) -> Value:
        """In float32 this is the hardware's, which is good to 2e-7 and takes one instruction."""
        if not self.ptx or self.size == 8:
            return self.call("log", value)
        text = "lg2.approx.ftz.f32 $0, $1;"
        return self._assembly(text, [("f", self.real)], [("f", value)])[0] * math.log(2)

    def shuffle(self, value: Value, by: Value | int, up: bool, kind: str | None = None) -> Value:
        """The value of the lane so many before (``up``) or after. Lanes with none get any."""
        kind = kind or self.real
        if not self.ptx:
            lane = self.lane - by if up else self.lane + by
            return self.call("gather", value, lane & LANES - 1, 0)
        return self._shuffle(value, by, "up" if up else "down", kind)

    def of_lane(self, value: Value, lane: Value) -> Value:
        """The real value that another lane of the warp has."""
        if not self.ptx:
            return self.call("gather", value, lane & LANES - 1, 0)
        return self._shuffle(value, lane, "idx", self.real)

    def read(self, at: Value, mask: Value, other: object = 0) -> Value:
        """One number, of its pointer's type."""
        return self.call("load", at, mask, other)

    def write(self, at: Value, mask: Value, value: Value) -> None:
        self.line(f"tl.store({at}, {value}, {mask})")

    def accumulate(self, at: Value, mask: Value, value: Value) -> None:
        """Add a value atomically."""
        self.call("atomic_add", at, value, mask, sem="'relaxed'")

    def load(self, at: Value, offset: int, mask: Value, others: Sequence[Value]) -> list[Value]:
        """As many adjacent words as there are ``others``, which masked lanes get instead."""
        if not self.ptx:
            return [self.call("load", at + (offset + k), mask, x) for k, x in enumerate(others)]
        count, register = len(others), "r" if self.size == 4 else "l"
        opcode, words = self._access("ld", range(count))
        text = f"@${count} {opcode} {words}, [${count + 1} + {offset * self.size}];"
        inputs = [("b", mask), ("l", at.to("int64")), *((str(k), x) for k, x in enumerate(others))]
        return self._assembly(text, [(register, self.real)] * count, inputs)

    def vector(self, at: Value, offset: int, count: int) -> list[Value]:
        """So many adjacent words, in every lane."""
        if not self.ptx:
            return [self.call("load", at + (offset + k)) for k in range(count)]
        opcode, words = self._access("ld", range(count))
        outputs = [("r" if self.size == 4 else "l", self.real)] * count
        text = f"{opcode} {words}, [${count} + {offset * self.size}];"
        return self._assembly(text, outputs, [("l", at.to("int64"))])

    def store(self, at: Value, offset: int, mask: Value, values: Sequence[Value]) -> None:
        """One, two or four adjacent words, of at most 16 bytes, aligned to their size."""
        if not self.ptx:
            for k, value in enumerate(values):
                self.line(f"tl.store({at} + {offset + k}, {value}, {mask})")
            return
        opcode, words = self._access("st", range(3, 3 + len(values)))
        inputs = [("b", mask), ("l", at.to("int64"))]
        inputs += [("r" if self.size == 4 else "l", x) for x in values]
        text = f"@$1 {opcode} [$2 + {offset * self.size}], {words};"
        self._assembly(text, [("r", "int32")], inputs)  # Triton wants a result

    def compile(self) -> Any:
        signature = ", ".join(f"{name}: {kind}" for name, kind in self._parameters.items())
        text = "\n".join([f"def {self.name}({signature}):", *self._lines, ""])
        # Triton reads a kernel through `inspect`, which finds it in this cache.
        path = f"<torchalign {self.name} {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
        linecache.cache[path] = len(text), None, text.splitlines(keepends=True), path
        scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
        exec(compile(text, path, "exec"), scope)
        return launch.kernel(scope[self.name])

    def _shuffle(self, value: Value, by: Value | int, mode: str, kind: str) -> Value:
        if kind == "float64":
            bits = value.bits("int64")
            halves = bits.to("uint32"), (bits >> 32).to("uint32")
            low, high = (self._shuffle(x, by, mode, "uint32") for x in halves)
            return (high.to("int64") << 32 | low.to("int64")).bits(kind)
        distance, inputs = (by, []) if isinstance(by, int) else ("$2", [("r", by)])
        text = f"shfl.sync.{mode}.b32 $0, $1, {distance}, {0 if mode == 'up' else 31}, -1;"
        return self._assembly(text, [("r", kind)], [("r", value), *inputs])[0]

    def _access(self, name: str, operands: range) -> tuple[str, str]:
        vector = f".v{len(operands)}" * (len(operands) > 1)
        words = ", ".join(f"${k}" for k in operands)
        return f"{name}.global{vector}.b{8 * self.size}", f"{{ {words} }}"

    def _assembly(
        self, text: str, outputs: list[tuple[str, str]], inputs: list[tuple[str, Value]]
    ) -> list[Value]:
        """Each output is a constraint and a type, and each input a constraint and a value."""
        constraints = ",".join([*(f"={x}" for x, _ in outputs), *(x for x, _ in inputs)])
        values = ", ".join(str(x) for _, x in inputs)
        kinds = ", ".join(f"tl.{kind}" for _, kind in outputs)
        results = [self.fresh() for _ in outputs]
        call = f"{text!r}, {constraints!r}, [{values}], ({kinds}), is_pure=False, pack=1"
        self.line(f"{', '.join(map(str, results))} = tl.inline_asm_elementwise({call})")
        return results


@cache
def _has_ptx() -> bool:
    def probe() -> None: ...

    return isinstance(triton.jit(probe), triton.JITFunction) and torch.version.hip is None
