"""What a Brownian bridge does between the two ends of a step."""

import numpy as np

from kst.engine.control import where
from kst.types import Array, Flags

WEAK_ORDER = 1.0  # of what rests on a bridge, which takes the noise to be constant in a step
NEGLIGIBLE = 20  # a chance of exp(-20) is too small to look into


def lowest(first: Array, last: Array, variance: Array | float, exponential: Array) -> Array:
    """A draw of its minimum. `variance` is that of the whole step."""
    return (first + last - np.sqrt((last - first) ** 2 + 2 * variance * exponential)) / 2


def may_touch_zero(first: Array, last: Array, variance: Array | float) -> Flags:
    """It does with probability exp(-2 first last / variance), if both ends are above."""
    return 2 * first * last < NEGLIGIBLE * variance


def may_still_touch(first: Array, last: Array, variance: Array | float, uniform: Array) -> Flags:
    """Given the uniform number behind its exponential, since exp(x) is above (1 + x/4)**4."""
    return (first <= 0) | (last <= 0) | (uniform * (1 + first * last / (2 * variance)) ** 4 <= 1)


def reach(first: Array | float, last: Array | float, variance: Array | float) -> Array:
    """The exponential with which `lowest` is just zero. It touches zero with any larger one."""
    return 2 * np.maximum(first, 0) * np.maximum(last, 0) / variance


def below(exponential: Array, most: Array) -> Array:
    """A draw of an exponential, given that it is less than `most`. It has no memory."""
    remainder = where(most > 0, np.remainder(exponential, most), 0 * exponential)
    return where(exponential >= most, remainder, exponential)
