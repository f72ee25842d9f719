"""How far a noise sqrt(u**power) dW moves along its direction in a step, never past u = 0."""

import math

import numpy as np

from kst import NoisePart
from kst_structured.phi import Array

FAR = 0.05  # a spread below which the zero is over 8 deviations away, and plays no part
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
        return skewed_normal(size * dt, steepness, z)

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
    moved = skewed_normal(variance, tangent + within_reach * is_alone * (nearest - tangent), z)
    overshoot = at_least(-moved * behind, moved * ahead) * (1 / A_HAIR_PAST)  # 1 at either zero
    return moved / at_least(overshoot, 1)


def squared_size(part: NoisePart, y: Array, t: float) -> Array:
    u = at_least(part.under_root(y, t)[0], 0)
    return u if part.is_square_root else u ** part.power(y, t)


def skewed_normal(variance: Array, steepness: Array, z: Array) -> Array:
    """M with the first three moments of dM = sqrt(1 + steepness M) dW over this `variance`.

    1 + steepness M is a parabola in the normal number z, and zero below that parabola's root. So
    it is never negative, and has an atom at zero. Unlike Andersen's QE draw, it is continuous.
    """
    skew = variance * steepness
    spread = skew * steepness  # the variance of 1 + steepness M
    curve = skew * (1 / 4 + at_most(spread, FAR) * (1 / 96))
    far = np.sqrt(at_least(variance - 2 * curve**2, 0)) * z + curve * (z * z - 1)

    inverse = 1 / at_least(spread, FAR)
    shift, linear, quadratic = _interpolated(np.sqrt(np.sqrt(inverse)) * (1 / SPACING))
    w = at_least(shift + np.where(steepness > 0, z, -z), 0)
    near = skew * (w * (linear + quadratic * w) - inverse * A_HAIR_PAST)
    return np.where(spread < FAR, far, near)


def _interpolated(place: Array) -> list[Array]:
    row, rest = TABLE[np.floor(place).astype(int)].T, place - np.floor(place)
    return [row[k] + rest * row[k + 3] for k in range(3)]


def at_least(x: Array, limit: Array | float) -> Array:
    """Like `np.maximum`, but NaN gives the limit. That takes one instruction."""
    return np.where(x > limit, x, limit)


def at_most(x: Array, limit: Array | float) -> Array:
    return np.where(x < limit, x, limit)


def _tabulate() -> Array:
    """The parabolas with the mean 1 / spread, and then their changes from row to row."""
    spreads = (SPACING * np.arange(ROWS + 2).clip(1)) ** -4
    trials = np.linspace(9, -7.5, 2 * ROWS)
    shifts = np.interp(np.log(spreads), np.log(_parabola(trials)[-1]), trials)
    linear, quadratic, _ = _parabola(shifts)
    rows = np.column_stack([shifts, linear / spreads, quadratic / spreads])
    return np.hstack([rows[:-1], np.diff(rows, axis=0)])


def _parabola(shift: Array) -> tuple[Array, Array, Array]:
    """Its coefficients in w = max(shift + z, 0), for the mean 1 and true skew, and its spread."""
    below = np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in shift])
    of_w = [below, shift * below + np.exp(-(shift**2) / 2) / math.sqrt(2 * math.pi)]
    for k in range(2, 7):
        of_w.append(shift * of_w[-1] + (k - 1) * of_w[-2])

    # The square's share of the mean is found by bisection.
    share = np.full(len(shift), 0.5)
    for halving in range(2, 42):
        a, b = (1 - share) / of_w[1], share / of_w[2]
        second, third = (
            sum(math.comb(n, k) * a ** (n - k) * b**k * of_w[n + k] for k in range(n + 1))
            for n in (2, 3)
        )
        spread = np.asarray(second - 1)
        share = share + np.where(third > 1 + 3 * spread + 1.5 * spread**2, -1, 1) / 2**halving
    return a, b, spread


TABLE = _tabulate()
