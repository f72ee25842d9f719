"""The fit near one point: what the data pin down there, and how far sampling moves it."""

from typing import NamedTuple

import numpy as np

from kst.tasks.calibration.target import Target
from kst.tasks.means.question import Answer
from kst.tasks.means.tally import CLEAR
from kst.types import Array, Flags, Reals

ROUNDING = 1e-7  # of the slopes, past which a combination of unknowns has an effect
SHARE = 1e-4  # of an unknown, in the combinations that have none, past which it is not pinned down


class CellSlopes(NamedTuple):
    """Of the cells, with a further axis of unknowns."""

    value: Array
    shares: Array  # in their errors, along one more
    is_exact: bool  # on its own paths


class SamplingErrors(NamedTuple):
    """The standard errors of the unknowns. That of the slopes acts through the residuals."""

    of_the_value: Reals
    of_the_slopes: Reals


class Linearised:
    """In `units` of the unknowns for which each column of slopes has the length 1."""

    def __init__(self, target: Target, answer: Answer, slopes: CellSlopes):
        self.residual = target.weighted(answer.estimate.value - target.values)
        self.scatter = target.weighted(answer.scatter.shares)
        values, shares = target.weighted(slopes.value), target.weighted(slopes.shares)
        self.has_slope: Flags = (np.abs(values) > CLEAR * np.hypot.reduce(shares, -1)).any(axis=0)
        self.units = 1 / np.where(self.has_slope, np.hypot.reduce(np.abs(values)), np.inf)
        self.columns, self._shares = values * self.units, shares * self.units[:, None]

        left, effects, right = np.linalg.svd(self.columns, full_matrices=False)
        doubts = np.linalg.norm(np.einsum("cub,ku->kcb", self._shares, right), axis=(1, 2))
        is_clear = effects > ROUNDING + (0 if slopes.is_exact else 1.5 * doubts)
        self._inverse = (right[is_clear].T / effects[is_clear]) @ left.T[is_clear]
        self.is_pinned: Flags = (right[is_clear] ** 2).sum(axis=0) > 1 - SHARE

    @property
    def noise(self) -> SamplingErrors:
        pulls = np.einsum("cub,c->ub", self._shares, self.residual)
        moves = self._inverse @ self.scatter, self._inverse @ self._inverse.T @ pulls
        return SamplingErrors(*(self.units * np.hypot.reduce(np.abs(x), axis=1) for x in moves))

    def possible_gain(self, room_below: Reals, room_above: Reals) -> float:
        """By how much the next Gauss-Newton step within the bounds would change the residuals."""
        from scipy.optimize import lsq_linear

        seen, size = self.has_slope, float(np.linalg.norm(self.residual))
        if not (seen.any() and size):
            return 0.0
        bounds = [x[seen] / self.units[seen] / size for x in (-room_below, room_above)]
        step = lsq_linear(self.columns[:, seen], -self.residual / size, bounds).x
        return size * float(np.linalg.norm(self.columns[:, seen] @ step))
