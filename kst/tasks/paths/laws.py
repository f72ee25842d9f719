"""What jumps with the path, as a stopping time or a count does, is judged in law.

Independent runs with some steps and with four times as many are compared by their means and
deviations. The bias of the finer is taken to be half their gap at most, as it is from order 0.8 on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.choosing import policy
from kst.noise.grid import Grid
from kst.noise.source import Seeded
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs, bytes_for_one_path
from kst.runtime.run import run_to_the_end
from kst.runtime.select import backend_for
from kst.step.carry import Saved, Slot
from kst.tasks.paths.errors import jumps
from kst.tasks.paths.reference import FINER
from kst.types import Reals

MOST_TIMES, BLOCK_BYTES, FEWEST_PATHS = 32, 2**25, 64


class Law(NamedTuple):
    """For each point and value."""

    mean: Reals
    variance: Reals
    fourth_moment: Reals  # about the mean

    @property
    def deviation(self) -> Reals:
        return np.sqrt(self.variance)

    @property
    def size(self) -> Reals:
        return np.sqrt(self.mean**2 + self.variance)

    def allowed(self, rtol: float, scale: Reals) -> Reals:
        """In the mean and the variance, if the deviation may miss by a share of `scale`."""
        in_deviation = rtol * (scale + rtol * self.size)
        return np.array([rtol * self.size, 2 * in_deviation * (self.deviation + rtol * self.size)])


def grid_for_laws(job: Job, coarse: Grid, rtol: float) -> tuple[Grid | None, str]:
    """The coarsest that is found to do, if the job saves anything that jumps, and any doubt."""
    if not (names := [x.label or x.name for x in _jumping(job) if x.name != "status"]):
        return None, ""
    rtol = max(rtol, policy.LAW_RTOL)
    needed = max(policy.LAW_PATHS * (policy.LAW_RTOL / rtol) ** 2, 16 * FEWEST_PATHS)
    cost = (1 + FINER) * job.ensemble.shape[0] * backend_for(job).step_cost
    unit = None
    while (paths := int(min(needed, policy.MOST_WORK / (cost * coarse.steps)))) >= FEWEST_PATHS:
        fine = coarse.refined(FINER)
        law, unit = _law(job, fine, paths, unit)
        gap, noise = _gap(law, _law(job, coarse, paths, unit)[0], paths)
        if np.all(gap <= np.maximum(2 * law.allowed(rtol, law.deviation), policy.CLEAR * noise)):
            is_sharp = np.all(policy.CLEAR * noise <= 4 * law.allowed(rtol, law.size))
            if is_sharp or paths >= needed / 4:
                return fine, ""
            coarse = fine
            break
        coarse = fine
    return coarse, (
        f"It would take too many paths to show that the means and deviations of {names} are right "
        f"to {rtol:.0%}. The states are within the tolerance. To check, compare a run with a "
        "smaller `dt`, or use kst.expect."
    )


def _jumping(job: Job) -> list[Slot]:
    return [slot for slot in job.slots if slot.is_shown and jumps(job, slot)]


def _gap(a: Law, b: Law, paths: int) -> tuple[Reals, Reals]:
    """Between the means and between the variances, and its standard error."""
    gaps = a.mean - b.mean, a.variance - b.variance
    spreads = a.variance + b.variance, sum(x.fourth_moment - x.variance**2 for x in (a, b))
    return np.abs(gaps), np.sqrt(np.array(spreads).clip(0) / paths)


def _law(job: Job, grid: Grid, paths: int, unit: Reals | None) -> tuple[Law, Reals]:
    """In the `unit` of each value, which is found if it is not given."""
    times = grid.times[np.unique(np.linspace(0, len(grid.times) - 1, MOST_TIMES).astype(int))]
    grid = Grid(times).with_breaks(grid.edges).with_counts(grid.counts[:-1])
    points, source = job.ensemble.shape[0], Seeded(grid.steps, 0.0)
    block = max(BLOCK_BYTES // (points * bytes_for_one_path(job.slots, len(times))), 1)
    sums, centre = np.zeros(()), None
    for first in range(0, paths, block):
        part = job.block([(0, points), (first, min(first + block, paths))])
        part = replace(part, grid=grid, source=source)
        values = _values(part, run_to_the_end(part))
        if unit is None:
            largest = np.abs(values).max(axis=1, keepdims=True)
            unit = np.where(largest > 0, largest, 1.0)
        centre = values.mean(axis=1, keepdims=True) if centre is None else centre
        x = (values - centre) / unit
        square = x * x
        sums = sums + [
            power.sum(axis=1) / paths for power in (x, square, square * x, square * square)
        ]
    assert centre is not None and unit is not None
    m1, m2, m3, m4 = sums
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    return Law((centre / unit)[:, 0] + m1, (m2 - m1**2).clip(0), fourth), unit


def _values(job: Job, out: Outputs) -> Reals:
    """With shape (points, paths, values). What has not happened counts as zero."""
    columns = []
    for slot in [*_jumping(job), *(job.slots[:1] if job.events else [])]:
        values = out.arrays[slot.name]
        is_a_time = slot.saved is not Saved.AT_EACH_TIME and "state" not in slot.dims
        values = values - job.grid.times[0] if is_a_time and slot.name != "status" else values * 1.0
        columns.append(np.nan_to_num(values).reshape(*job.ensemble.shape, -1).view(float))
    return np.concatenate(columns, axis=-1)
