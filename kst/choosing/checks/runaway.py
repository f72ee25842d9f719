"""Has a path exploded to numbers that are finite, but that the equation cannot explain?"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kst.choosing.candidates import is_for_stiffness
from kst.choosing.checks.cure import cure
from kst.choosing.points import Point
from kst.choosing.survey.jacobian import Jacobian
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.types import Array, Reals

HUGE = 1e8  # growth over the path's own start
OUTLYING = 1e3  # growth over that start and over most other paths
BEYOND_ANY_TAIL = 1e12  # of a value, over its usual size so far


def runaway(job: Job, out: Outputs, points: Iterable[Point]) -> str | None:
    ends = np.abs(out.y[:: -(-len(out) // 64), -1]).max(axis=1)
    usual = np.sort(ends)[len(ends) // 2]
    for point in points:
        size = np.abs(point.y).max()
        needed = OUTLYING if size > OUTLYING * usual else HUGE
        if size > OUTLYING * np.abs(point.start).max() and _is_unexplained(point, needed):
            return (
                f"A path has exploded: it reaches {size:.2g} by t={point.t:.6g}, which the "
                f"equation does not account for. {cure(job, job.grid.longest_step / 10)}"
            )
    return None


def _is_unexplained(point: Point, needed: float) -> bool:
    t0, size = point.job.grid.times[0], np.abs(point.y).max()
    elapsed, reach = point.t - t0, 0.0
    edges = point.job.grid.edges
    between_breaks = (edges[1:] + edges[:-1])[:: 1 + len(edges) // 256] / 2
    # What the forces at the start could do alone
    for t in [*np.linspace(t0, point.t, 33), *between_breaks[between_breaks < point.t]]:
        at_start = replace(point, y=point.start, t=t)
        push = np.abs(at_start.drift) * elapsed + at_start.noise * math.sqrt(elapsed)
        reach = max(reach, (np.abs(point.start) + push).max())
        if size <= needed * reach:
            return False
    if not reach:
        return False
    if _has_outrun_the_step(point):
        return True
    on_the_way = (
        replace(point, y=point.y * (reach / size) ** (1 - share), t=t0 + share * elapsed)
        for share in (0.25, 0.5, 0.75, 1.0)
    )
    return all(_e_foldings(each, elapsed) < math.log(size / reach) / 3 for each in on_the_way)


def _has_outrun_the_step(point: Point) -> bool:
    """However the equation grows, no scheme follows it if one step changes it beyond measure."""
    dt, size = point.job.grid.longest_step, np.abs(point.y).max()
    is_explicit = not is_for_stiffness(point.job.method.scheme)
    move = point.noise * math.sqrt(dt) + (np.abs(point.drift) * dt if is_explicit else 0)
    return not move.max() < OUTLYING * size


def _e_foldings(point: Point, time: float) -> float:
    """How much the equation itself grows in this time, at the rates that it has at the point."""
    jacobian = Jacobian(point, 1.0, 1e-6 * np.abs(point.y).max())
    y, drift = jacobian.vector(point.y), jacobian.vector(point.drift)
    length, speed = np.linalg.norm(y), np.linalg.norm(drift)
    rate = 0.0
    if speed:  # in true growth both the state and its drift lengthen; in a rotation they take turns
        rate = min(y @ drift / length**2, drift @ jacobian.times(drift) / speed**2)
    volatility = np.linalg.norm(point.noise) / length
    return float(rate * time + 4 * volatility * math.sqrt(time))


def runaway_value(job: Job, name: str, largest: Reals, sample: Array) -> str | None:
    """Where the states are not kept. Both have the times first, and the `sample` has paths last."""
    usual = np.sort(np.abs(sample))[..., sample.shape[-1] // 2]
    is_outlying = (largest > BEYOND_ANY_TAIL * np.fmax.accumulate(usual)) & (usual > 0)
    if not is_outlying.any():
        return None
    return (
        f"A path seems to have exploded: `{name}` reaches {largest[is_outlying].max():.2g}, where "
        f"it is usually {usual[is_outlying].max():.2g}. {cure(job, job.grid.longest_step / 10)}"
    )
