"""The arithmetic of a sweep, and its derivative.

Each operation notes how the probability that flows through its result divides among its operands.
So the backward sweep repeats a piece of the forward one, and then calls `Semiring.reverse`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import torch

from torchalign.kernels.cuda.runtime.source import Source, Value

Split = Callable[[Value], Sequence[Value]]


@dataclass(eq=False)
class Element:
    """A value of a semiring in each lane, and the flow through it that is known so far."""

    words: Sequence[Value]
    operands: Sequence["Element"] = ()
    split: Split | None = None
    """Gives each operand's part of a flow. With none, each gets all of it."""
    flow: Value | None = None

    def add_flow(self, flow: Value) -> None:
        self.flow = flow if self.flow is None else self.flow + flow

    def parts(self, flow: Value) -> Sequence[Value]:
        return self.split(flow) if self.split else [flow] * len(self.operands)


class Semiring(ABC):
    """An element's first word is -inf if it is the semiring's zero."""

    zero: Sequence[Value]
    one: Sequence[Value]

    def __init__(self, source: Source) -> None:
        self.source = source
        self._made: list[Element] = []

    @abstractmethod
    def score(self, scaled: Value) -> Element: ...

    @abstractmethod
    def times(self, a: Element, b: Element) -> Element: ...

    @abstractmethod
    def plus(self, terms: Sequence[Element]) -> Element: ...

    @abstractmethod
    def log(self, x: Element) -> Value:
        """The opposite of `score`."""

    def normalised(self, x: Element) -> Element:
        return x

    def product(self, factors: Sequence[Element]) -> Element:
        return reduce(self.times, factors) if factors else Element(self.one)

    def masked(self, x: Element, keep: Value) -> Element:
        """Zero, except where it is kept."""
        return self.make([keep.where(x.words[0], self.source.never), *x.words[1:]], [x])

    def started(self, x: Element, here: Value) -> Element:
        """One, at the node where paths start."""
        words = [here.where(*pair) for pair in zip(self.one, x.words, strict=True)]
        return self.make(words, [x], lambda flow: [here.where(self.source.zero, flow)])

    def make(
        self, words: Sequence[Value], operands: Sequence[Element], split: Split | None = None
    ) -> Element:
        self._made.append(Element(words, operands, split))
        return self._made[-1]

    def reverse(self) -> None:
        """Pass flows from each result to its operands, from the last operation to the first."""
        while self._made:
            x = self._made.pop()
            if x.flow is not None:
                for operand, part in zip(x.operands, x.parts(x.flow), strict=True):
                    operand.add_flow(part)

    def _greatest(self, terms: Sequence[Element]) -> Value:
        return reduce(self.source.greater, [x.words[0] for x in terms])


class Tropical(Semiring):
    """Maxima and sums, for a temperature of 0. A tie goes to the first term."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.zero, self.one = [source.never], [source.zero]

    def score(self, scaled: Value) -> Element:
        return Element([scaled])

    def times(self, a: Element, b: Element) -> Element:
        return self.make([a.words[0] + b.words[0]], [a, b])

    def plus(self, terms: Sequence[Element]) -> Element:
        best, nothing = self._greatest(terms), self.source.zero

        def split(flow: Value) -> list[Value]:
            parts = []
            for term in terms[:-1]:
                wins = term.words[0].equals(best)
                parts.append(wins.where(flow, nothing))
                flow = wins.where(nothing, flow)
            return [*parts, flow]

        return self.make([best], terms, split)

    def log(self, x: Element) -> Value:
        return x.words[0]


class Scaled(Semiring):
    """Sums and products of ``mantissa × 2^exponent``, with a whole exponent and a mantissa >= 1.

    A logarithm of 10,000 in float32 is off by 0.001, and so are the weights that come from it.
    Here the exponent is exact, and the error stays relative however long the path is. A sum also
    takes no logarithm. NaN lives in the exponent alone, so that `masked` can clear it.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.zero, self.one = [source.never, source.one], [source.zero, source.one]
        self._lowest = source.full(torch.finfo(source.dtype).min)

    def score(self, scaled: Value) -> Element:
        source = self.source
        exponent = source.call("floor", scaled)
        mantissa = source.call("exp2", scaled - exponent)
        return Element([exponent, source.at_least(mantissa, source.one)])

    def times(self, a: Element, b: Element) -> Element:
        return self.make([a.words[0] + b.words[0], a.words[1] * b.words[1]], [a, b])

    def plus(self, terms: Sequence[Element]) -> Element:
        if len(terms) == 1:
            return self.make(terms[0].words, terms)
        source, exponent = self.source, self._greatest(terms)
        finite = source.at_least(exponent, self._lowest)
        pairs = [(x.words[1], source.call("exp2", x.words[0] - finite)) for x in terms]
        total = pairs[0][0] * pairs[0][1]
        for pair in pairs[1:]:
            total = source.call("fma", *pair, total)
        total = source.at_least(total, source.one)

        def split(flow: Value) -> list[Value]:
            unit = flow / total
            return [mantissa * power * unit for mantissa, power in pairs]

        return self.make([exponent, total], terms, split)

    def normalised(self, x: Element) -> Element:
        """With a mantissa under 2. Each node adds a few bits to it, so this cannot wait long."""
        real = self.source.real
        kind, digits, bias = ("int32", 23, 127) if real == "float32" else ("int64", 52, 1023)
        bits = x.words[1].bits(kind)
        exponent = x.words[0] + ((bits >> digits) - bias).to(real)
        return self.make([exponent, (bits & (1 << digits) - 1 | bias << digits).bits(real)], [x])

    def log(self, x: Element) -> Value:
        exponent, mantissa = self.normalised(x).words
        return exponent + self.source.call("log2", mantissa)

    def over_power(self, x: Element, exponent: Value) -> Value:
        """x / 2^exponent, as a plain number."""
        return x.words[1] * self.source.call("exp2", x.words[0] - exponent)
