"""From the errors that a scheme has shown, foretell its error with other steps and cuts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kst.types import Reals

SLOWEST_ORDER = 0.2
MOST_FROM_THE_CUT = 0.97  # of a squared error, so that something is left to learn the order from


class CutLaw(NamedTuple):
    """The error from cutting the integrals falls as ``(cut + 1)**-in_cut * steps**-in_steps``."""

    in_cut: float
    in_steps: float


NO_CUT = CutLaw(0, 0)
COMMUTING, WITH_TAIL, WITHOUT_TAIL = CutLaw(1.5, 1.5), CutLaw(1, 0.5), CutLaw(0.5, 0.5)


@dataclass
class Forecast:
    """The squared error has a part from the scheme and a part from the cut, each a power law."""

    order: float  # as it seems so far
    most_order: float
    law: CutLaw
    steps: int = 0  # at which the two parts were measured, if they were
    of_scheme: float = math.inf
    of_cut: float = 0.0  # at the cut 0

    def squared(self, steps: Reals | float, cut: int) -> Reals:
        finer = np.asarray(steps) / self.steps
        of_cut = self.of_cut * self._left_at(cut) * finer ** (-2 * self.law.in_steps)
        return self.of_scheme * finer ** (-2 * self.order) + of_cut

    def _left_at(self, cut: int) -> float:
        return (cut + 1.0) ** (-2 * self.law.in_cut)

    def knows_near(self, steps: int) -> bool:
        return self.steps / 2 < steps < self.steps * 2

    def learn(self, steps: int, errors: dict[int, float]) -> None:
        """From the errors at one cut or two, the lower first."""
        cut, square = min(errors), errors[min(errors)] ** 2
        most = MOST_FROM_THE_CUT * square / self._left_at(cut)
        of_cut = min(self._part_of_the_cut(steps, errors), most)
        of_scheme = square - of_cut * self._left_at(cut)
        if self.steps and not self.knows_near(steps) and of_scheme * self.of_scheme > 0:
            seen = math.log(self.of_scheme / of_scheme) / math.log(steps / self.steps) / 2
            self.order = min(max((seen + self.order) / 2, SLOWEST_ORDER), self.most_order)
        self.steps, self.of_scheme, self.of_cut = steps, of_scheme, of_cut

    def _part_of_the_cut(self, steps: int, errors: dict[int, float]) -> float:
        low, high = min(errors), max(errors)
        if low < high:
            gained = max(errors[low] ** 2 - errors[high] ** 2, 0)
            return gained / (self._left_at(low) - self._left_at(high))
        if not (self.steps and self.of_cut):
            return 0.0
        surprise = errors[low] ** 2 / float(self.squared(steps, low))  # both parts share it
        return surprise * self.of_cut * (self.steps / steps) ** (2 * self.law.in_steps)
