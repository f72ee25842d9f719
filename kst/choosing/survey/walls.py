"""What the noise does at the walls, or without those at zero."""

from collections.abc import Iterator

import numpy as np

from kst import budgets
from kst.choosing import policy
from kst.choosing.points import Point, start_point
from kst.engine.transform.smoothness import Flaw
from kst.model.roots import at_the_walls, powers_at_a_wall
from kst.precision import NUDGE
from kst.runtime.job import Job
from kst.types import Array, Flags

GROUPS = 8  # of the states, which go to their walls in turn
REACHABLE = 0.95  # a power. Noise that vanishes with a higher one keeps paths away.


def comes_to_a_root(job: Job) -> bool:
    """Whether some paths will reach the zero of a root in the noise, as far as the start shows."""
    if Flaw.SINGULARITY not in job.model.structure.noise_flaws or job.model.is_complex:
        return False
    with np.errstate(all="ignore"):
        return any(_is_reached(*each) for each in _walls(job))


def has_silent_walls(job: Job) -> bool:
    """Whether the noise of every state vanishes at its walls, so that none reflects."""
    return not any(point.noise_at(wall)[moved].any() for point, _, moved, wall in _walls(job))


def _walls(job: Job) -> Iterator[tuple[Point, float, Flags, Array]]:
    """With the way inwards, the states that are moved to a wall, and the state then."""
    points, groups = job.ensemble.points(), 1 if job.model.structure.is_decoupled else GROUPS
    for row in points.spread(budgets.FEW_POINTS):
        point = start_point(job, row * job.ensemble.shape[-1])
        for walls, way in zip(job.ensemble.box or [np.zeros(job.model.n)], (1, -1), strict=False):
            yield from ((point, way, *each) for each in at_the_walls(walls, point.y, groups))


def _is_reached(point: Point, way: float, moved: Flags, wall: Array) -> bool:
    span, distance = point.job.grid.span, np.abs(point.y - wall)
    nudge = way * moved * NUDGE * np.where(distance > 0, distance, np.abs(point.drift) * span)
    is_root, near = powers_at_a_wall(point.noise_at, wall, nudge) < REACHABLE, wall + nudge
    is_attainable = 2 * point.drift_at(near) * nudge < point.noise_at(near) ** 2  # Feller's test
    is_in_reach = distance**2 <= policy.REACH * point.noise**2 * span
    return bool(np.any(is_root & is_attainable & is_in_reach))
