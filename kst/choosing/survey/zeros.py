"""What the noise does at the walls, or without those at zero."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from kst.choosing import policy
from kst.choosing.points import Point, start_point
from kst.engine.transform.smoothness import Flaw
from kst.runtime.job import Job
from kst.types import Flags, Reals

POINTS, GROUPS = 8, 8  # of a sweep, and of the states, which go to their walls in turn
NEAR = 1e-6  # of the way from a wall to the start
AS_A_ROOT = 16**1.9  # a variance that grows more, 16 times as far from its zero, keeps paths away


def comes_to_a_root(job: Job) -> bool:
    """Whether some paths will reach the zero of a root in the noise, as far as the start shows."""
    if Flaw.SINGULARITY not in job.model.structure.noise_flaws or job.model.is_complex:
        return False
    with suppress(Exception), np.errstate(all="ignore"):  # a probe may leave the domain
        return any(_is_reached(*each) for each in _walls(job))
    return False


def has_silent_walls(job: Job) -> bool:
    """Whether the noise of every state vanishes at its walls, so that none reflects."""
    with suppress(Exception), np.errstate(all="ignore"):
        return not any(
            _variances(point, np.where(moved, wall, point.y))[moved].any()
            for point, wall, _, moved in _walls(job)
        )
    return False


def _walls(job: Job) -> Iterator[tuple[Point, Reals, float, Flags]]:
    """With the way inwards, and the states that are moved there."""
    n, points = job.model.n, job.ensemble.points()
    groups = np.arange(n) % (1 if job.model.structure.is_decoupled else GROUPS)
    for row in points.spread(POINTS):
        point = start_point(job, row * job.ensemble.shape[-1])
        for wall, way in zip(job.ensemble.box or [np.zeros(n)], (1.0, -1.0), strict=False):
            has_it = np.isfinite(wall)
            for group in np.unique(groups[has_it]):
                yield point, wall, way, has_it & (groups == group)


def _is_reached(point: Point, wall: Reals, way: float, moved: Flags) -> bool:
    span, distance = point.job.grid.span, np.abs(point.y - wall)
    gap = NEAR * np.where(distance > 0, distance, np.abs(point.drift) * span)
    states = [np.where(moved, wall + way * k * gap, point.y) for k in (0, 1, 16)]
    at, near, further = (_variances(point, y) for y in states)
    is_root = moved & (at == 0) & (near > 0) & (further < AS_A_ROOT * near)
    is_attainable = 2 * way * point.drift_at(states[1]) * gap < near  # Feller's test
    is_in_reach = distance**2 <= policy.REACH * point.noise**2 * span
    return bool(np.any(is_root & is_attainable & is_in_reach))


def _variances(point: Point, y: Reals) -> Reals:
    return np.sum(np.abs(point.diffusion_at(y)) ** 2, axis=1)
