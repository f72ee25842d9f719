"""Whether a fit has converged, and the warnings that it calls for."""

from typing import NamedTuple

import numpy as np

from kst.errors import warn
from kst.tasks.calibration.linearised import ROUNDING, CellSlopes, Linearised
from kst.tasks.calibration.search import Look
from kst.tasks.calibration.target import Target
from kst.tasks.calibration.unknowns import Unknowns
from kst.tasks.means.tally import CLEAR
from kst.types import Reals

NEGLIGIBLE = 0.05  # of the residual. To remove so much of it lowers the sum of squares by 0.25%.


class FitErrors(NamedTuple):
    errors: Reals
    has_converged: bool


def judged(solution: Look, slopes: CellSlopes, unknowns: Unknowns, target: Target) -> FitErrors:
    near, at = Linearised(target, solution.answer, slopes), solution.vector
    is_seen, is_loose = near.has_slope, ~near.is_pinned
    errors = np.where(is_loose, np.inf, np.hypot(*near.noise))
    size = np.linalg.norm(target.weighted(solution.answer.estimate.value))
    floor = CLEAR * np.linalg.norm(near.scatter) + ROUNDING * size
    gain = near.possible_gain(at - unknowns.low, unknowns.high - at)
    is_at_rest = gain <= floor + NEGLIGIBLE * np.linalg.norm(near.residual)
    if not is_seen.all():
        warn(
            f"The data do not pin down {unknowns.described(~is_seen)}: the value shows no slope "
            "there, so that has not been fitted. Try another guess, more paths, or other data."
        )
    if (is_loose & is_seen).any():
        warn(
            f"The data do not pin down {unknowns.described(is_loose & is_seen)}: other values fit "
            "as well. Fix some of those, or add data."
        )
    if not is_at_rest:
        warn(
            "The fit did not converge: the slopes promise a better one, which the optimiser could "
            "not reach. Try another guess, bounds in `fit`, or more paths."
        )
    has_slopes = all(x.any() for x in unknowns.by_name(near.units).values())
    return FitErrors(errors, bool(is_at_rest and has_slopes))
