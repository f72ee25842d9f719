"""Whether a sample lacks the rare large values that count, which no standard error shows."""

import math

import numpy as np

from kst.choosing.tolerance import Tolerance
from kst.tasks.means.levels import Estimator, Growing
from kst.tasks.means.tally import Tally
from kst.types import Flags, Reals

HEAVY = 0.5  # of its plain standard error: what the largest path alone then moves a mean by
MISSING_PATHS = 10  # like the largest, that must fit into the tolerance, as larger ones are lacking
DOMINANT = 0.05  # of all deviations. If one path gives more, nothing is known of the mean's size.
RULING = 0.1  # of the sum of all values
UNSURE = 3  # the factor by which a forecast may miss
FEWEST_PATHS = 2**12  # that can tell a heavy tail from a long one


def is_heavy(coupled: Growing, estimator: Estimator, tolerance: Tolerance) -> bool:
    largest, stands_out = _largest(coupled, estimator)
    tally, allowed = coupled.tally, tolerance.allowed(estimator.estimate.value)
    # The deviations are from a few paths, which may hold the largest.
    total = np.minimum(tally.deviations, 2 * tally.paths * (tally.high - tally.low - largest))
    matters = MISSING_PATHS * largest / tally.paths > allowed
    matters[-1] |= _is_dense(coupled) & (largest > DOMINANT * total)[-1]
    return bool(np.any(stands_out & matters))


def is_ruled_by_one_path(tally: Tally) -> bool:
    """Of a single run whose paths were given. Rare hits are no tail."""
    sums = (tally.sums[-1].real + tally.sums[-1].imag)[-1]
    largest, mean = np.maximum(tally.high, -tally.low)[-1], sums.sum(axis=-1) / tally.paths
    is_dense = tally.hits[-1] > tally.paths / 2
    has_one_sign = np.minimum(tally.high, -tally.low)[-1] < RULING * largest
    stands_out = largest > RULING * np.abs(mean) * tally.paths
    return tally.paths >= FEWEST_PATHS // 4 and bool(np.any(is_dense & has_one_sign & stands_out))


def is_hopeless(coupled: Growing, estimator: Estimator, tolerance: Tolerance, paths: float) -> bool:
    """With so many paths too, if the tail goes on as Pareto's.

    The largest value may be a fluke. So the index comes from the next, which its batch shows.
    """
    largest, stands_out = _largest(coupled, estimator)
    tally, allowed = coupled.tally, tolerance.allowed(estimator.estimate.value)
    batches = tally.sums[-1].real + tally.sums[-1].imag
    excess = np.abs(batches - np.median(batches, axis=-1, keepdims=True))
    second, hits = np.minimum(np.sort(excess)[..., -2], largest), np.maximum(tally.hits, 4)
    # The deviations are from a few paths, which may lack all hits.
    total = np.maximum(tally.deviations, tally.paths * (tally.high - tally.low - largest))
    power = np.minimum(np.log(second * hits / total) / np.log(hits / 2), 1)
    missing = 2 * second / tally.paths / np.maximum(1 - power, 1 / MISSING_PATHS)
    later = np.maximum(missing * (paths / tally.paths) ** (power - 1), largest / paths)
    doubt = 1 if 2 * tally.paths > paths else UNSURE
    return bool(np.any(stands_out & (later > doubt * allowed)))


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
