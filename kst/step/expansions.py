"""How a run turns normal numbers into iterated integrals: its basis, its cuts and its area tail."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import TypeVar

import numpy as np

from kst import budgets
from kst.integrals.basis import Basis
from kst.integrals.cuts import Cuts
from kst.integrals.words import Weights
from kst.model.commutation import NoisePairs
from kst.types import Integers, Reals

Index = TypeVar("Index", int, Integers)
Value = TypeVar("Value", float, Reals)


class Expansions:
    """It keeps a record, `used`, of the integrals that the scheme has asked for.

    The Lévy area of each pair that `tails()` lists gets a Gaussian term for its dropped modes.
    """

    def __init__(self, basis: Basis, cuts: Cuts, m: int, tails: Callable[[], NoisePairs]):
        self.basis, self.cuts, self.m, self._tails = basis, cuts, m, cache(tails)
        self.used: dict[Weights, int] = {}

    def size(self, weights: Weights) -> int:
        """The number of modes that an integral takes."""
        if weights not in self.used:
            q = self.cuts(weights)
            if q > 1 and q * self.m > budgets.NORMALS_PER_STEP:
                raise ValueError(
                    f"q={q:,} with {self.m:,} noises takes more than "
                    f"{budgets.NORMALS_PER_STEP:,} normal numbers in a step. Lower q."
                )
            self.used[weights] = q
        return self.basis.size(weights, self.used[weights])

    @property
    def modes(self) -> int:
        """The most that any integral so far has taken."""
        return max(map(self.size, self.used), default=1)

    def has_tail(self, i: int, j: int) -> bool:
        if i == j:
            return False
        pairs = self._tails()
        return pairs is None or (min(i, j), max(i, j)) in pairs

    @cached_property
    def tailed_pairs(self) -> Integers:
        """Each (i, j) that has a tail, in both orders, as two rows."""
        noises = range(1, self.m + 1)
        return np.array([(i, j) for i in noises for j in noises if self.has_tail(i, j)], int).T

    def area_tail(self, i: Index, j: Index, normal: Callable[[Index], Value]) -> Value:
        """What the tail adds to I(00) on a unit step. `normal(slot)` reads the stream of tails."""
        low, high = np.minimum(i, j), np.maximum(i, j)
        slot = (high - 1) * (high - 2) // 2 + low - 1
        return np.sign(j - i) * self.basis.lost_area(self.size((0, 0))) * normal(slot)
