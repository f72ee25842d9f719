"""The noise of one step: the interface that a scheme sees, and the integrals behind it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from kst.engine.control import array_of
from kst.errors import one_of
from kst.integrals import words
from kst.integrals.generator import CALCULI, IteratedIntegralGenerator
from kst.integrals.words import Letters, Weights, Word
from kst.noise.streams import Stream
from kst.step.expansions import Expansions
from kst.types import Array


class Noise(ABC):
    """The iterated integrals of one step of one path.

    Each is its truncated expansion, shifted to have the true mean. Only those that a scheme asks
    for are computed.

    Attributes
    ----------
    q : int or None
        The cut of all integrals, if the user has given one number.
    """

    q: int | None = None
    _further: Callable[[int], Array] | None = None

    @property
    def dW(self) -> Array:
        """The increments of the Wiener processes, with shape ``(m,)``."""
        return self.integral((0,))

    @abstractmethod
    def J(self, word: Sequence[int]) -> float:
        """Return the Stratonovich integral of a word: 0 is time, and ``1..m`` are noises."""

    @abstractmethod
    def integral(self, weights: Sequence[int], calculus: str = "stratonovich") -> Array:
        """Return the paper's integral with these weights for all noises: shape ``(m,) * k``."""

    def normals(self, count: int) -> Array:
        """Return further standard normal numbers, independent of all else, with shape ``(count,)``.

        They are seeded, and within a step they are the same at each call.
        """
        if self._further is None:
            raise NotImplementedError("Further normal numbers are there only for `step`.")
        return self._further(count)


class Pieces(ABC):
    """The noise of a step's pieces. The whole is piece 1, and piece p halves to 2p and 2p + 1."""

    @abstractmethod
    def noise(self, piece: float, dt: float) -> Noise:
        """That of the piece which was entered last."""

    def enter(self, piece: float, previous: float, is_split: bool, y: Array) -> None:  # noqa: B027
        """Go on from `previous`, whose result is `y`."""


def with_further(noise: Noise, normals: Callable[[int], Array]) -> Noise:
    noise._further = normals
    return noise


def pieces_of(noise: Noise, halvings: int) -> Pieces:
    assert isinstance(noise, ExpandedNoise)
    return noise._pieces(halvings)


def checked_letters(word: Sequence[int], m: int) -> Letters:
    if not len(word) or min(word) < 0 or max(word) > m:
        raise ValueError(f"A word has one or more letters from 0 (time) to {m}; got {word!r}.")
    return tuple(word)


class ExpandedNoise(Noise):
    """Integrals from the modes of the step. A backend supplies `_truncated` and `_normal`."""

    def __init__(self, expansions: Expansions, dt: float):
        self._expansions, self._dt = expansions, dt
        if isinstance(expansions.cuts.request, int):
            self.q = expansions.cuts.request

    def J(self, word: Sequence[int]) -> float:
        letters = checked_letters(word, self._expansions.m)
        power = (len(letters) + letters.count(0)) / 2
        return self._stratonovich(tuple((i, 0) for i in letters)) * self._scale(power)

    def integral(self, weights: Sequence[int], calculus: str = "stratonovich") -> Array:
        if type(weights) is not tuple or weights not in self._expansions.used:
            weights, _ = IteratedIntegralGenerator.checked(weights, 0)
        is_ito = one_of("calculus", calculus, CALCULI) == "ito"
        return self._tensor(weights, is_ito) * self._scale(words.level(weights))

    def _scale(self, power: float) -> float:
        """From a unit step to this one. It takes one root at most."""
        return self._dt ** int(power) * (self._dt**0.5 if power % 1 else 1)

    def _tensor(self, weights: Weights, is_ito: bool) -> Array:
        m, one = self._expansions.m, self._ito if is_ito else self._stratonovich
        choices = itertools.product(range(1, m + 1), repeat=len(weights))
        entries = [one(tuple(zip(indices, weights, strict=True))) for indices in choices]
        return array_of(entries).reshape((m,) * len(weights))

    def _ito(self, word: Word) -> float:
        return sum(
            (-0.5) ** r * self._stratonovich(merged) for merged, r in words.contractions(word)
        )

    def _stratonovich(self, word: Word) -> float:
        total = 0.0
        for inner, factor in words.without_time(word).items():
            total += float(factor) * (self._with_true_mean(inner) if inner else 1.0)
        match word:
            case ((i, 0), (j, 0)) if i and j and self._expansions.has_tail(i, j):
                total += self._expansions.area_tail(i, j, self._tail_normal)
        return total

    def _tail_normal(self, slot: int) -> float:
        return self._normal(Stream.AREA_TAILS, int(slot))

    def _with_true_mean(self, word: Word) -> float:
        size = self._expansions.size(tuple(power for _, power in word))
        return self._truncated(word, size) + self._expansions.basis.lost_mean(word, size)

    @abstractmethod
    def _truncated(self, word: Word, size: int) -> float:
        """The expansion on a unit step, from `size` modes."""

    @abstractmethod
    def _normal(self, stream: Stream, slot: int) -> float:
        """A further standard normal number of this step."""

    @abstractmethod
    def _pieces(self, halvings: int) -> Pieces:
        """The same Brownian path, on parts of the step."""
