"""Noise that is given whole before the run, as sdeint draws it or as the user passes it."""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NoReturn

from kst.noise.source import Source
from kst.step.noise import Noise
from kst.types import Array, Integers, Reals


class Given(IntEnum):
    """The streams of a `GivenSource`."""

    INCREMENTS = auto()
    DOUBLE_INTEGRALS = auto()
    END = auto()


class GivenSource(Source):
    """For one path."""

    def __init__(self, times: Reals, dW: Reals, I: Reals | None):
        self._streams = {Given.INCREMENTS: dW, Given.DOUBLE_INTEGRALS: I, Given.END: times[1:]}

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        values = self._streams[Given(stream)]
        assert values is not None
        return values[steps.start : steps.stop].reshape(len(steps), slots, 1)


class GivenNoise(Noise):
    """One step's share. It lasts until `end`: the user's own time, which `t + dt` may miss."""

    def __init__(self, increments: Array, double_integrals: Array | None, end: float):
        self._increments, self._double_integrals, self.end = increments, double_integrals, end

    @property
    def dW(self) -> Array:
        return self._increments

    def integral(self, weights: Sequence[int], calculus: str = "stratonovich") -> Array:
        if weights != (0, 0) or self._double_integrals is None:
            raise ValueError(f"The integral with the weights {weights} was not given.")
        return self._double_integrals

    def J(self, word: Sequence[int]) -> NoReturn:
        raise ValueError("Given noise has only increments and double integrals.")
