"""Explicit SIMD for Numba intrinsics: Python operators that emit LLVM vector instructions.

Numba vectorises neither ``exp`` and ``log`` nor transposes. LLVM maps the vectors built here onto
whatever registers the machine has, so nothing in this module belongs to one instruction set.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

I32, I64 = ir.IntType(32), ir.IntType(64)


class Value:
    """A scalar or vector in the function being built. Python numbers mix with it freely."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.width = value.type.count if isinstance(value.type, ir.VectorType) else 0
        self.element = value.type.element if self.width else value.type
        self.floating = isinstance(self.element, ir.FloatType | ir.DoubleType)

    @property
    def info(self) -> np.finfo:
        return np.finfo(np.float32 if isinstance(self.element, ir.FloatType) else np.float64)

    def like(self, other: Value | float) -> Value:
        """A number, or a scalar of the same element type, in this value's shape."""
        if isinstance(other, Value):
            return other.spread(self.width) if self.width and not other.width else other
        constant = [self.element(other)] * self.width if self.width else other
        return self._wrap(ir.Constant(self.value.type, constant))

    def spread(self, width: int) -> Value:
        """This scalar in every lane of a vector."""
        blank = ir.Constant(ir.VectorType(self.element, width), ir.Undefined)
        first = self._wrap(self.builder.insert_element(blank, self.value, I32(0)))
        return first.shuffle(first, [0] * width)

    def shuffle(self, other: Value, lanes: Sequence[int]) -> Value:
        mask = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return self._wrap(self.builder.shuffle_vector(self.value, other.value, mask))

    def cast(self, instruction: str, element: ir.Type) -> Value:
        target = ir.VectorType(element, self.width) if self.width else element
        return self._wrap(getattr(self.builder, instruction)(self.value, target))

    def __add__(self, other: Value | float) -> Value:
        return self._apply("fadd" if self.floating else "add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._apply("fsub" if self.floating else "sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self._apply("fmul" if self.floating else "mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._apply("fdiv", other)

    def __mod__(self, other: int) -> Value:
        return self._apply("urem", other)

    def __lshift__(self, other: int) -> Value:
        return self._apply("shl", other)

    def __rshift__(self, other: Value | int) -> Value:
        return self._apply("lshr", other)

    def __and__(self, other: Value | int) -> Value:
        return self._apply("and_", other)

    def __lt__(self, other: Value | float) -> Value:
        return self._compare("<", other)

    def __le__(self, other: Value | float) -> Value:
        return self._compare("<=", other)

    def __gt__(self, other: Value | float) -> Value:
        return self._compare(">", other)

    def __ge__(self, other: Value | float) -> Value:
        return self._compare(">=", other)

    def equals(self, other: Value | float) -> Value:
        return self._compare("==", other)

    def __abs__(self) -> Value:
        return self._call("fabs")

    def fma(self, factor: Value | float, addend: Value | float) -> Value:
        """``self * factor + addend``, fused where the machine can."""
        return self._call("fmuladd", factor, addend)

    def where(self, mask: Value, other: Value | float) -> Value:
        """This value where the mask is set, and the other elsewhere."""
        return self._wrap(self.builder.select(mask.value, self.value, self.like(other).value))

    def minimum(self, other: Value | int) -> Value:
        return self.where(self < other, other)

    def maximum(self, other: Value | int) -> Value:
        return self.where(self > other, other)

    def reduce(self, operation: str) -> Value:
        name = f"llvm.vector.reduce.{operation}.v{self.width}{self.element.intrinsic_name}"
        return self._wrap(_call(self.builder, name, self.element, [self.value]))

    def zero_where(self, mask: Value) -> Value:
        return self.like(0).where(mask, self)

    def _wrap(self, value: ir.Value) -> Value:
        return Value(self.builder, value)

    def _apply(self, instruction: str, other: Value | float) -> Value:
        return self._wrap(getattr(self.builder, instruction)(self.value, self.like(other).value))

    def _compare(self, operator: str, other: Value | float) -> Value:
        compare = self.builder.fcmp_ordered if self.floating else self.builder.icmp_signed
        return self._wrap(compare(operator, self.value, self.like(other).value))

    def _call(self, name: str, *others: Value | float) -> Value:
        values = [self.value, *(self.like(other).value for other in others)]
        name = f"llvm.{name}.v{self.width}f{self.info.bits}"
        return self._wrap(_call(self.builder, name, self.value.type, values))


class Pointer:
    """An address from which vectors of ``width`` elements are read, or scalars if that is 0."""

    def __init__(self, builder: ir.IRBuilder, address: ir.Value, element: ir.Type, width: int = 0):
        if isinstance(address.type, ir.IntType):
            address = builder.inttoptr(address, element.as_pointer())
        self.builder, self.element, self.width = builder, element, width
        self.address = builder.bitcast(address, element.as_pointer())
        self.type = ir.VectorType(element, width) if width else element

    def __add__(self, offset: Value | int) -> Pointer:
        index = offset.value if isinstance(offset, Value) else I64(offset)
        address = self.builder.gep(self.address, [index])
        return Pointer(self.builder, address, self.element, self.width)

    def __getitem__(self, offset: Value | int) -> Value:
        return Value(self.builder, self.builder.load((self + offset)._typed(), align=1))

    def __setitem__(self, offset: Value | int, value: Value | float) -> None:
        value = Value(self.builder, ir.Constant(self.type, None)).like(value)
        self.builder.store(value.value, (self + offset)._typed(), align=1)

    def load_where(self, mask: Value, other: Value) -> Value:
        """Read the lanes that the mask sets. The memory of the others is not touched."""
        arguments = [self._typed(), I32(1), mask.value, other.value]
        return Value(self.builder, _call(self.builder, self._masked("load"), self.type, arguments))

    def store_where(self, mask: Value, value: Value) -> None:
        arguments = [value.value, self._typed(), I32(1), mask.value]
        _call(self.builder, self._masked("store"), ir.VoidType(), arguments)

    def prefetch(self) -> None:
        """Start to read this address into cache. It need not be valid."""
        address = self.builder.bitcast(self.address, cgutils.voidptr_t)
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), [address, I32(0), I32(3), I32(1)])

    def _typed(self) -> ir.Value:
        return self.builder.bitcast(self.address, self.type.as_pointer())

    def _masked(self, verb: str) -> str:
        return f"llvm.masked.{verb}.v{self.width}{self.element.intrinsic_name}.p0"


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, arguments: list[Any]) -> ir.Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def lane_numbers(builder: ir.IRBuilder, element: ir.Type, width: int) -> Value:
    return Value(builder, ir.Constant(ir.VectorType(element, width), list(range(width))))


@cache
def register_bytes() -> int:
    """The size of vector to compute on. Wider than the registers, the inner loops spill."""
    return 64 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 32


def transpose(rows: list[Value]) -> list[Value]:
    """Transpose a square of vectors whose side is a power of two."""
    width = len(rows)
    half = width // 2
    # Interleave within each half of a vector, which is cheap, and cross the halves only once.
    low = [h + k // 2 + k % 2 * width for h in (0, half) for k in range(half)]
    high = [lane + half // 2 for lane in low]
    top, bottom = rows[:half], rows[half:]
    for _ in range(half.bit_length() - 1):
        top, bottom = (
            [
                part[k].shuffle(part[k + half // 2], lanes)
                for k in range(half // 2)
                for lanes in (low, high)
            ]
            for part in (top, bottom)
        )
    return [
        upper.shuffle(lower, [*range(h, h + half), *range(width + h, width + h + half)])
        for h in (0, half)
        for upper, lower in zip(top, bottom, strict=True)
    ]


def negligible(x: Value) -> float:
    """Probabilities below this become 0, so that no product of two is a slow subnormal number."""
    return 2.0 ** (x.info.minexp // 2 + 2)


def exp2(x: Value, scale: Value) -> Value:
    """``2 ** (x * scale)`` for x <= 0: exactly 1 at 0, and exactly 0 where negligible."""
    info = x.info
    # Adding this rounds to an integer, and leaves that integer's float exponent in the low bits.
    magic = 1.5 * 2.0**info.nmant + info.maxexp - 1
    shifted = x.fma(scale, magic)
    fraction = x.fma(scale, x.like(magic) - shifted)
    power = (shifted.cast("bitcast", ir.IntType(info.bits)) << info.nmant).cast(
        "bitcast", x.element
    )
    result = (_polynomial(fraction, _exp2_series(info.bits)) * fraction).fma(power, power)
    return result.zero_where(shifted < magic + math.log2(negligible(x)))


def log(x: Value, limit: int) -> Value:
    """The natural logarithm of 1 <= x <= limit: exactly 0 at 1."""
    info = x.info
    if limit > 3:
        bits = x.cast("bitcast", ir.IntType(info.bits))
        exponent = (bits >> info.nmant) - (info.maxexp - 1)
        mantissa = (bits - (exponent << info.nmant)).cast("bitcast", x.element)
        whole = exponent.cast("trunc", I32).cast("sitofp", x.element)
        return whole.fma(math.log(2), log(mantissa, 2)).where(x.equals(x), x)
    z = (x - 1) / (x + 1)
    return _polynomial(z * z, _atanh_series(info.bits, limit)) * z


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Horner's rule on the even and odd terms apart, which halves the chain of dependencies."""
    square = x * x
    halves = []
    for part in (coefficients[0::2], coefficients[1::2]):
        total = x.like(part[-1])
        for coefficient in part[-2::-1]:
            total = total.fma(square, coefficient)
        halves.append(total)
    return halves[1].fma(x, halves[0])


@cache
def _exp2_series(bits: int) -> list[float]:
    """(2 ** f - 1) / f for |f| <= 1/2."""
    taylor = [Fraction(math.log(2)) ** k / math.factorial(k) for k in range(1, 20)]
    return _economise(taylor, Fraction(-1, 2), Fraction(1, 2), bits)


@cache
def _atanh_series(bits: int, limit: int) -> list[float]:
    """log(x) / z as a series in z ** 2, where z = (x - 1) / (x + 1)."""
    taylor = [Fraction(2, 2 * k + 1) for k in range(32)]
    return _economise(taylor, Fraction(0), Fraction(limit - 1, limit + 1) ** 2, bits)


def _economise(series: list[Fraction], low: Fraction, high: Fraction, bits: int) -> list[float]:
    """Shorten a series by Chebyshev economisation, for as long as rounding hides the change."""
    line = np.array([-(high + low), 2], dtype=object) / (high - low)
    chebyshev = [np.array([Fraction(1)]), line]
    while len(chebyshev) < len(series):
        chebyshev.append(2 * np.convolve(chebyshev[-1], line) - [*chebyshev[-2], 0, 0])
    terms = np.array(series)
    tolerance = 2 * float(np.finfo(f"float{bits}").eps)
    while abs(error := terms[-1] / chebyshev[len(terms) - 1][-1]) < tolerance:
        terms = (terms - error * chebyshev[len(terms) - 1])[:-1]
    return [float(term) for term in terms]
