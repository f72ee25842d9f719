"""The random numbers of the rules. They have streams of their own, so they never change `W`."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from kst.engine.control import where
from kst.noise.normals import Law, exponential, normal, uniform
from kst.noise.streams import OWNER, STRETCH, Stream
from kst.step.noise import Noise
from kst.types import Array


class RandomStreams(ABC):
    """Of one step. They cost something only where they are used."""

    step: float  # its number in the run

    def exponentials(self, stream: Stream, owner: int, stretch: float, count: int) -> Array:
        """For one stretch of this step."""
        return self.draw(word_of(stream, owner, stretch), self.step, count, exponential)

    def uniforms(self, stream: Stream, owner: int, stretch: float, count: int) -> Array:
        """The u of which `exponentials` gives -log(u). They cost less."""
        return self.draw(word_of(stream, owner, stretch), self.step, count, uniform)

    def normals(self, stream: Stream, owner: int, stretch: float, count: int) -> Array:
        """For one stretch of this step."""
        return self.draw(word_of(stream, owner, stretch), self.step, count, normal)

    def further(self, stretch: float, piece: float, count: int) -> Array:
        """For the scheme, on one piece of one stretch."""
        word = word_of(Stream.FURTHER, 0, stretch) + OWNER * piece
        return self.draw(word, self.step, count, normal)

    def for_firing(self, stream: Stream, owner: int, firings: float, count: int) -> Array:
        """For an event that has fired so often: the same with any steps."""
        word = word_of(stream, owner, 0.0)
        law = exponential if stream is Stream.WAITS else normal
        return self.draw(word, firings, count, law, is_lasting=True)

    @abstractmethod
    def draw(
        self, word: float, counter: float, count: int, law: Law, is_lasting: bool = False
    ) -> Array:
        """Numbers of that law, from the first slots of a counter in a stream."""

    @abstractmethod
    def noise_of(self, stretch: float, dW: Array, dt: float) -> Noise:
        """A part of this step with these increments. Its finer detail is drawn afresh."""


class ManyExponentials:
    """Independent ones, of which the largest is drawn first. Mostly that shows which can matter."""

    def __init__(self, uniforms: Callable[[int], Array], count: int):
        self._uniforms, self._count = uniforms, count
        size, place = uniforms(2)
        self._least = -np.expm1(np.log(size) / count)  # of the uniform numbers behind them
        self._its_place = np.ceil(place * count) - 1
        self.largest = -np.log(self._least)

    def each(self) -> Array:
        others = self._least + (1 - self._least) * self._uniforms(2 + self._count)[2:]
        is_largest = np.arange(float(self._count)) == self._its_place
        return -np.log(where(is_largest, self._least, others))


def word_of(stream: Stream, owner: int, stretch: float) -> float:
    return stretch * STRETCH + (int(stream) + OWNER * owner)
