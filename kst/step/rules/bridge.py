"""What a Brownian bridge does between the two ends of a step."""

import numpy as np

from kst.types import Array, Flags

WEAK_ORDER = 1.0  # of what rests on a bridge, which takes the noise to be constant in a step
NEGLIGIBLE = 20  # a chance of exp(-20) is too small to look into


def lowest(first: Array, last: Array, variance: Array | float, exponential: Array) -> Array:
    """A draw of its minimum. `variance` is that of the whole step."""
    return (first + last - np.sqrt((last - first) ** 2 + 2 * variance * exponential)) / 2


def may_touch_zero(first: Array, last: Array, variance: Array | float) -> Flags:
    """It does with probability exp(-2 first last / variance), if both ends are above."""
    return 2 * first * last < NEGLIGIBLE * variance
