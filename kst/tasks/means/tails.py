"""Whether a sample lacks the rare large values that count, which no standard error shows."""

import math

import numpy as np

from kst.choosing.tolerance import Tolerance
from kst.tasks.means.levels import Estimator, Growing
from kst.types import Flags, Reals

HEAVY = 0.5  # of its plain standard error: what the largest path alone then moves a mean by
MISSING_PATHS = 10  # like the largest, that must fit into the tolerance, as larger ones are lacking
DOMINANT = 0.05  # of all deviations. If one path gives more, nothing is known of the mean's size.
FEWEST_PATHS = 2**12  # that can tell a heavy tail from a long one


def is_heavy(coupled: Growing, estimator: Estimator, tolerance: Tolerance) -> bool:
    largest, stands_out = _largest(coupled, estimator)
    tally, allowed = coupled.tally, tolerance.allowed(estimator.estimate.value)
    matters = MISSING_PATHS * largest / tally.paths > allowed
    matters[-1] |= _is_dense(coupled) & (largest > DOMINANT * tally.deviations)[-1]
    return bool(np.any(stands_out & matters))


def is_hopeless(coupled: Growing, estimator: Estimator, tolerance: Tolerance, paths: float) -> bool:
    """With so many paths too, if the tail goes on as Pareto's from a usual hit to the largest."""
    largest, stands_out = _largest(coupled, estimator)
    tally, allowed = coupled.tally, tolerance.allowed(estimator.estimate.value)
    hits = np.maximum(tally.hits, 2)
    # The deviations are from a few paths, which may lack all hits.
    total = np.maximum(tally.deviations, tally.paths * (tally.high - tally.low - largest))
    power = np.log(largest * hits / total) / np.log(hits)
    missing = largest / tally.paths / np.maximum(1 - power, 1 / MISSING_PATHS)
    later = missing * (paths / tally.paths) ** np.minimum(power - 1, 0)
    return bool(np.any(stands_out & (later > allowed)))


def _largest(coupled: Growing, estimator: Estimator) -> tuple[Reals, Flags]:
    """The largest deviation in each cell, and whether it stands out."""
    tally, value = coupled.tally, estimator.estimate.value
    middle = value.real + value.imag
    largest = np.maximum(tally.high - middle, middle - tally.low)
    stands_out = (largest > HEAVY * tally.deviations / math.sqrt(tally.paths)) & ~tally.is_constant
    stands_out[0] = False
    return largest, stands_out


def _is_dense(coupled: Growing) -> Flags:
    """Rare hits look like a tail, but have one value on most paths, or come with a jump."""
    tally = coupled.tally
    return (tally.hits[-1] > tally.paths / 2) & (not coupled.question.may_jump)
