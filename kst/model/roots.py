"""Where the noise vanishes as a root, or jumps. The power at which it changes there tells both."""

from collections.abc import Callable, Iterator

import numpy as np

from kst.model.bounds import Box
from kst.precision import NUDGE
from kst.types import Array, Flags, Reals

FURTHER = 16  # times as far as the first probe
GROUPS = 32  # of states, which are moved to their walls in turn
SLIVER = 1e-7  # of the distance that the noise covers from a root's zero in the whole run

Noise = Callable[[Array], Array]  # of a state: some numbers that tell its noise


def powers(noise: Noise, y: Array, nudge: Array) -> Reals:
    """For each number, the `p` with which it changes as ``distance**p`` from `y`."""
    at, near, further = (noise(y + k * nudge) for k in (0, 1, FURTHER))
    with np.errstate(all="ignore"):
        return np.log(np.abs(further - at) / np.abs(near - at)) / np.log(FURTHER)


def powers_at_a_wall(sizes: Noise, wall: Array, nudge: Reals) -> Reals:
    """Of the states that are nudged away from it, if their noise vanishes there. Others get NaN."""
    vanishes = sizes(wall) <= 1e-3 * sizes(wall + nudge)
    return np.where((nudge != 0) & vanishes, powers(sizes, wall, nudge), np.nan)


def at_the_walls(walls: Reals, y: Array, groups: int) -> Iterator[tuple[Flags, Array]]:
    """Each group of the states that have such a wall, and `y` with those moved onto it."""
    group_of, has_one = np.arange(len(y)) % groups, np.isfinite(walls)
    for group in np.unique(group_of[has_one]):
        is_moved = has_one & (group_of == group)
        yield is_moved, np.where(is_moved, walls, y)


def clear_of_roots(box: Box, y0: Array, sizes: Noise, span: float) -> Box | None:
    """The box less a sliver at each wall where the noise is a square root, if there is one.

    The Itô drift of a Stratonovich equation has a limit there, but is 0/0 on the wall itself.
    """
    is_on_a_wall, widths = (y0 == box.low) | (y0 == box.high), np.minimum(box.high - box.low, 1)
    y = np.where(is_on_a_wall, y0 + np.where(y0 == box.low, 0.01, -0.01) * widths, y0)
    inner = Box(box.low.copy(), box.high.copy())
    for walls, inner_walls, way in zip(box, inner, (1, -1), strict=True):
        for _, wall in at_the_walls(walls, y, GROUPS):
            nudge = NUDGE * (y - wall).real
            is_root = np.abs(powers_at_a_wall(sizes, wall, nudge) - 0.5) < 0.1
            slopes = sizes(wall + nudge)[is_root] ** 2 / np.abs(nudge[is_root])
            # It is rounded, so that other values of the parameters seldom need new machine code.
            inner_walls[is_root] += way * 16.0 ** np.round(np.log2(SLIVER * span * slopes) / 4)
    return None if np.array_equal(inner, box) else inner
