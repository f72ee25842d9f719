"""Arithmetic in single precision, on the two halves of each integer at once.

A vector instruction then does twice the work, and a lane is still 64 bits wide.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kst.engine.ir.graph import Node


def in_both_halves(word: int) -> int:
    return int(np.array([word, word], np.uint32).view(np.int64)[0])


def bits_of(number: float) -> int:
    return int(np.float32(number).view(np.uint32))


class Singles(NamedTuple):
    bits: Node

    @classmethod
    def of_integers(cls, words: Node) -> Self:
        """Each is below 2**31."""
        return cls(words.apply("singles_of_integers"))

    def _apply(self, op: str, *others: "Singles | float") -> Self:
        graph = self.bits.graph
        operands = (
            x.bits if isinstance(x, Singles) else graph.constant(in_both_halves(bits_of(x)), "int")
            for x in others
        )
        return type(self)(self.bits.apply(f"singles_{op}", *operands))

    def plus(self, other: "Singles | float") -> Self:
        return self._apply("add", other)

    def times(self, other: "Singles | float") -> Self:
        return self._apply("multiply", other)

    def over(self, other: "Singles") -> Self:
        return self._apply("divide", other)

    def fma(self, factor: "Singles | float", term: "Singles | float") -> Self:
        return self._apply("fma", factor, term)

    def sqrt(self) -> Self:
        return self._apply("sqrt")

    def polynomial(self, coefficients: Sequence[float]) -> Self:
        """By Horner's rule. The constant comes first."""
        *lower, before_last, last = coefficients
        value = self.fma(last, before_last)
        for coefficient in reversed(lower):
            value = value.fma(self, coefficient)
        return value

    def widened(self) -> list[Node]:
        """The low half and the high one, as real numbers."""
        return [self.bits.apply("low_single"), self.bits.apply("high_single")]


def log(x: Singles) -> Singles:
    """Of positive numbers up to 1, by the series of 2 atanh((m - 1) / (m + 1)) for the mantissa."""
    least = bits_of(0.5**0.5)  # of the mantissa, which then lies around 1
    shifted = x.bits + in_both_halves(bits_of(1) - least)
    exponent = Singles.of_integers(shifted >> 23 & in_both_halves(0xFF)).plus(-127)
    mantissa = Singles((shifted & in_both_halves(2**23 - 1)) + in_both_halves(least))
    ratio = mantissa.plus(-1).over(mantissa.plus(1))
    series = ratio.times(ratio).polynomial([2 / k for k in (1, 3, 5, 7, 9)])
    return exponent.fma(np.log(2), ratio.times(series))
