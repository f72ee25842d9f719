"""How far a noise sqrt(u**power) dW moves along its direction in a step, never past u = 0."""

import math

import numpy as np

from kst import NoisePart
from kst_structured.phi import Array

FAR = 0.05  # a spread below which the zero is over 8.9 deviations away, and plays no part
TINY = 1e-150
A_HAIR_PAST = 1 + 2e-15  # so that rounding leaves nothing of a state that is absorbed
ROWS = 2048
SPACING = FAR**-0.25 / ROWS  # of the table's rows, in spread**-0.25


def distance_moved(part: NoisePart, y: Array, t: float, dt: float, dW: Array) -> Array:
    u, slope, bend = part.under_root(y, t)
    size = squared_size(part, y, t)
    if part.degree == 0:
        return np.sqrt(size) * dW
    z, inverse = dW * (1 / np.sqrt(dt)), 1 / at_least(u, TINY)
    steepness = slope * inverse
    if part.degree == 1 and part.is_square_root:
        return squared_normal(size * dt, steepness, z)

    # The variance changes on the way, on average by its own bend.
    power = 1.0 if part.is_square_root else part.power(y, t)
    change = size * power * (bend * inverse + (power - 1) * steepness**2) * dt / 4
    change = at_most(at_least(change, -1), 1)
    variance = size * dt / (1 - change + change**2 * (1 / 3))

    # As a parabola, u has up to two zeros. `ahead` and `behind` are one over the way to each.
    gap = np.sqrt(at_least(steepness**2 - 2 * bend * inverse, 0))
    behind, ahead = (np.where(gap > 0, gap + way * steepness, 0) / 2 for way in (1, -1))
    nearest, tangent = np.where(steepness > 0, behind, -ahead), power * steepness

    # The tangent gives the right skew. But if one zero is within reach, the draw aims at that.
    within_reach = at_most(variance * nearest**2, 1)
    is_alone = at_most((steepness / (gap + TINY)) ** 2, 1)
    moved = squared_normal(variance, tangent + within_reach * is_alone * (nearest - tangent), z)
    return moved / at_least(at_least(-moved * behind, moved * ahead) * (1 / A_HAIR_PAST), 1)


def squared_size(part: NoisePart, y: Array, t: float) -> Array:
    u = at_least(part.under_root(y, t)[0], 0)
    return u if part.is_square_root else u ** part.power(y, t)


def squared_normal(variance: Array, steepness: Array, z: Array) -> Array:
    """M with mean 0 and this variance, such that 1 + steepness M is a multiple of max(b + z, 0)**2.

    That is never negative, has an atom at zero, and has the right third moment. Unlike Andersen's
    QE draw it is continuous, and monotone in the normal number z.
    """
    skew = variance * steepness
    spread = skew * steepness
    root = np.sqrt(1 - at_most(spread, FAR) / 2)
    share = 1 / (1 + root)
    far = np.sqrt(2 * variance * root * share) * z + skew * share / 2 * (z * z - 1)

    inverse = 1 / at_least(spread, FAR)
    place = np.sqrt(np.sqrt(inverse)) * (1 / SPACING)
    row, rest = TABLE[np.floor(place).astype(int)].T, place - np.floor(place)
    shift, scale = row[0] + rest * row[2], row[1] + rest * row[3]
    squared = at_least(shift + scale * np.where(steepness > 0, z, -z), 0) ** 2
    return np.where(spread < FAR, far, skew * (squared - inverse * A_HAIR_PAST))


def at_least(x: Array, limit: Array | float) -> Array:
    """Like `np.maximum`, but NaN gives the limit. That takes one instruction."""
    return np.where(x > limit, x, limit)


def at_most(x: Array, limit: Array | float) -> Array:
    return np.where(x < limit, x, limit)


def _tabulate() -> Array:
    """A shift and a scale, with which max(shift + scale z, 0)**2 has the mean 1 / spread, and
    that spread times the mean's square as its variance. Then their changes to the next row.
    """

    def moments(b: Array) -> tuple[Array, Array]:
        """The mean of max(b + z, 0)**2, and its spread."""
        below = np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in b])
        density = np.exp(-b * b / 2) / math.sqrt(2 * math.pi)
        mean = (b**2 + 1) * below + b * density
        return mean, ((b**4 + 6 * b**2 + 3) * below + (b**3 + 5 * b) * density) / mean**2 - 1

    trials, spreads = np.linspace(9, -8, 4 * ROWS), (SPACING * np.arange(ROWS + 2).clip(1)) ** -4
    b = np.interp(np.log(spreads), np.log(moments(trials)[1]), trials)
    scales = (moments(b)[0] * spreads) ** -0.5
    rows = np.column_stack([b * scales, scales])
    return np.hstack([rows[:-1], np.diff(rows, axis=0)])


TABLE = _tabulate()
