"""What the noise does at the walls, or without those at zero."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kst import budgets
from kst.choosing import policy
from kst.choosing.points import Point, start_point
from kst.engine.transform.smoothness import Flaw
from kst.model.roots import at_the_walls, powers_at_a_wall
from kst.precision import NUDGE
from kst.runtime.job import Job
from kst.types import Array, Flags, Reals

GROUPS = 8  # of the states, which go to their walls in turn
REACHABLE = 0.95  # a power. Noise that vanishes with a higher one keeps paths away.
LEAST_ORDER = 0.05  # which stands for a logarithm


class Root(NamedTuple):
    point: Point
    wall: Array  # the state there
    time_to_the_start: float  # in which the noise covers that distance
    crowding: float  # the share of the paths within a distance falls as this power of it


def reflecting_roots(job: Job) -> Iterator[Root]:
    """Square roots whose zeros paths reach, and leave again by the drift."""
    if not _may_have_roots(job):
        return
    for point, way, moved, wall in _walls(job):
        nudge = _nudge(point, way, moved, wall)
        is_one = _is_reached(point, way, moved, wall) & (way * point.drift_at(wall).real > 0)
        if is_one.any():
            slope = point.noise_at(wall + nudge) ** 2 / np.abs(nudge)
            time = np.abs(point.y - wall) / slope
            power = 2 * way * point.drift_at(wall).real / slope
            yield Root(point, wall, float(time[is_one].min()), float(power[is_one].min()))


def comes_to_a_root(job: Job) -> bool:
    """Whether some paths will reach the zero of a root in the noise, as far as the start shows."""
    if not _may_have_roots(job):
        return False
    with np.errstate(all="ignore"):
        return any(_is_reached(*each).any() for each in _walls(job))


def comes_to_a_bent_root(job: Job) -> bool:
    """One whose square is no straight line, so that a splitting does not solve it exactly."""
    with np.errstate(all="ignore"):
        for point, way, moved, wall in _walls(job):
            nudge = _nudge(point, way, moved, wall)
            near, far = (point.noise_at(wall + k * nudge) ** 2 / k for k in (1, 1 / NUDGE))
            if np.any(_is_reached(point, way, moved, wall) & ~np.isclose(near, far, 1e-3, 0)):
                return True
    return False


def order_at_a_level(job: Job, dt: float) -> float:
    """The weak order of its touches, if it lies within a step of the zero of a root. Else 1.

    Near that zero the state is a squared Bessel process, and the order is the size of its index.
    """
    levels, model = job.levels, job.model
    if not (levels and _may_have_roots(job)):
        return 1.0
    orders = [1.0]
    with np.errstate(all="ignore"):
        for point, way, moved, wall in _walls(job):
            nudge = _nudge(point, way, moved, wall)
            slope = point.noise_at(wall + nudge) ** 2 / np.abs(nudge)  # of the variance
            is_root = np.abs(powers_at_a_wall(point.noise_at, wall, nudge) - 0.5) < 0.1
            index = np.abs(2 * way * point.drift_at(wall + nudge) / slope - 1)
            inside = wall + np.where(is_root, way * np.minimum(slope * dt, abs(point.y - wall)), 0)
            heights = (
                [model.functions[role].probe(y, point.t, point.params) for y in (wall, inside)]
                for role in levels
            )
            if any(np.any((at <= 0) & (within > 0)) for at, within in heights):
                orders += index[is_root & _is_in_reach(point, wall)].tolist()
    return max(min(orders), LEAST_ORDER)


def leaves_by_a_root(job: Job) -> int:
    """The states whose drift points outwards where their noise vanishes. Their law has a kink."""
    walls = _walls(job) if _may_have_roots(job) else ()
    return sum(
        int(np.sum(moved & (point.noise_at(wall) == 0) & (way * point.drift_at(wall) < 0)))
        for point, way, moved, wall in walls
    )


def has_silent_walls(job: Job) -> bool:
    """Whether the noise of every state vanishes at its walls, so that none reflects."""
    return not any(point.noise_at(wall)[moved].any() for point, _, moved, wall in _walls(job))


def _may_have_roots(job: Job) -> bool:
    return Flaw.SINGULARITY in job.model.structure.noise_flaws and not job.model.is_complex


def _walls(job: Job) -> Iterator[tuple[Point, float, Flags, Array]]:
    """With the way inwards, the states that are moved to a wall, and the state then."""
    points, groups = job.ensemble.points(), 1 if job.model.structure.is_decoupled else GROUPS
    for row in points.spread(budgets.FEW_POINTS):
        point = start_point(job, row * job.ensemble.shape[-1])
        for walls, way in zip(job.ensemble.box or [np.zeros(job.model.n)], (1, -1), strict=False):
            yield from ((point, way, *each) for each in at_the_walls(walls, point.y, groups))


def _is_reached(point: Point, way: float, moved: Flags, wall: Array) -> Flags:
    nudge = _nudge(point, way, moved, wall)
    is_root, near = powers_at_a_wall(point.noise_at, wall, nudge) < REACHABLE, wall + nudge
    is_attainable = 2 * point.drift_at(near) * nudge < point.noise_at(near) ** 2  # Feller's test
    return is_root & is_attainable & _is_in_reach(point, wall)


def _nudge(point: Point, way: float, moved: Flags, wall: Array) -> Reals:
    distance, drifted = np.abs(point.y - wall), np.abs(point.drift) * point.job.grid.span
    return way * moved * NUDGE * np.where(distance > 0, distance, drifted)


def _is_in_reach(point: Point, wall: Array) -> Flags:
    return np.abs(point.y - wall) ** 2 <= policy.REACH * point.noise**2 * point.job.grid.span
