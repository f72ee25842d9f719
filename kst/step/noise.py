"""The noise of one step, as a scheme sees it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from kst.errors import one_of
from kst.integrals import words
from kst.integrals.basis import Basis
from kst.integrals.cuts import Cuts
from kst.integrals.generator import CALCULI, IteratedIntegralGenerator
from kst.integrals.words import Weights, Word

MAX_NORMALS = 1_000_000


class Expansions:
    """How a run expands its integrals, and a record of those that the scheme has asked for.

    The areas of the pairs of noises in `tails` get a Gaussian term for the modes that were cut.
    None stands for all pairs.
    """

    def __init__(self, basis: Basis, cuts: Cuts, m: int, tails: frozenset[tuple[int, int]] | None):
        self.basis, self.cuts, self.m, self.tails = basis, cuts, m, tails
        self.used: dict[Weights, int] = {}

    def size(self, weights: Weights) -> int:
        """The number of modes that an integral takes."""
        if weights not in self.used:
            q = self.cuts(weights)
            if q * self.m > MAX_NORMALS:
                raise ValueError(
                    f"q={q:,} with {self.m:,} noises takes more than {MAX_NORMALS:,} normal "
                    "numbers in a step. Lower q."
                )
            self.used[weights] = q
        return self.basis.size(weights, self.used[weights])

    def has_tail(self, i: int, j: int) -> bool:
        return i != j and (self.tails is None or (min(i, j), max(i, j)) in self.tails)


def tail_slot(i: Any, j: Any) -> Any:
    """The place of the noises i < j, counted from 1, in the stream of tails."""
    return (j - 1) * (j - 2) // 2 + i - 1


def checked_word(word: Sequence[int], m: int) -> tuple[int, ...]:
    if not len(word) or min(word) < 0 or max(word) > m:
        raise ValueError(f"A word has one or more letters from 0 (time) to {m}; got {word!r}.")
    return tuple(word)


class Noise(ABC):
    """The iterated integrals of one step of one path.

    Each is its truncated expansion, shifted to have the true mean. Only those that a scheme asks
    for are computed.
    """

    def __init__(self, expansions: Expansions, dt: Any):
        self._expansions, self._dt = expansions, dt

    @property
    def dW(self) -> Any:
        """The increments of the Wiener processes, with shape ``(m,)``."""
        return self.integral((0,))

    def J(self, word: Sequence[int]) -> Any:
        """Return the Stratonovich integral of a word: 0 is time, and ``1..m`` are noises."""
        letters = checked_word(word, self._expansions.m)
        power = (len(letters) + letters.count(0)) / 2
        return self._stratonovich(tuple((i, 0) for i in letters)) * self._scale(power)

    def integral(self, weights: Sequence[int], calculus: str = "stratonovich") -> Any:
        """Return the paper's integral with these weights for all noises: shape ``(m,) * k``."""
        if type(weights) is not tuple or weights not in self._expansions.used:
            weights, _ = IteratedIntegralGenerator.checked(weights, 0)
        is_ito = one_of("calculus", calculus, CALCULI) == "ito"
        return self._tensor(weights, is_ito) * self._scale(words.level(weights))

    def _tensor(self, weights: Weights, is_ito: bool) -> Any:
        m, one = self._expansions.m, self._ito if is_ito else self._stratonovich
        choices = itertools.product(range(1, m + 1), repeat=len(weights))
        entries = [one(tuple(zip(indices, weights, strict=True))) for indices in choices]
        return self._array(entries).reshape((m,) * len(weights))

    def _scale(self, power: float) -> Any:
        return self._dt ** int(power) * (self._dt**0.5 if power % 1 else 1)

    def _ito(self, word: Word) -> Any:
        return sum(
            (-0.5) ** r * self._stratonovich(merged) for merged, r in words.contractions(word)
        )

    def _stratonovich(self, word: Word) -> Any:
        total: Any = 0.0
        for inner, factor in words.without_time(word).items():
            total += float(factor) * (self._with_true_mean(inner) if inner else 1.0)
        match word:
            case ((i, 0), (j, 0)) if i and j and self._expansions.has_tail(i, j):
                spread = self._expansions.basis.lost_area(self._expansions.size((0, 0)))
                total += (spread if i < j else -spread) * self._tail(
                    tail_slot(min(i, j), max(i, j))
                )
        return total

    def _with_true_mean(self, word: Word) -> Any:
        size = self._expansions.size(tuple(power for _, power in word))
        return self._truncated(word, size) + self._expansions.basis.lost_mean(word, size)

    @abstractmethod
    def _truncated(self, word: Word, size: int) -> Any:
        """The expansion on a unit step, from `size` modes."""

    @abstractmethod
    def _tail(self, slot: int) -> Any:
        """A standard normal number from the stream of tails."""

    @abstractmethod
    def _array(self, entries: list[Any]) -> Any:
        """An array of the kind that the scheme computes with."""
