"""The much finer run that stands in for the true solution."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst.job.job import Job
from kst.job.method import Method
from kst.job.outputs import Outputs
from kst.noise.grid import Grid
from kst.run.accuracy.contenders import Contender, explicit_contenders, stiff_contenders
from kst.run.accuracy.trial import can_couple_tails
from kst.run.checks.long_steps import STABLE, fastest_rate
from kst.run.checks.visited import typical_points

FINER, FINER_IF_ROUGH = 4, 8
CUT, CUT_WITHOUT_AREAS = 4, 32
SHORTEST = 0.1  # the last step before an output, in units of the fastest time scale


class Reference(NamedTuple):
    method: Method
    grid: Grid  # it may have further output times
    finer: int  # than the steps that it judges
    cost: float  # of one path


class Referee:
    """Knows the schemes that suit an equation, and how stiff that has proved to be."""

    def __init__(self, job: Job):
        self.job = replace(job, method=job.method._replace(q=()))
        self.span = float(np.ptp(job.grid.times))
        self.explicit = explicit_contenders(self.job)
        self.stable_steps = 0.0  # the fewest with which Euler's scheme does not grow
        self.look_at(job, None, self.span / 16)

    @cached_property
    def stiff(self) -> list[Contender]:
        return stiff_contenders(self.job)

    def look_at(self, job: Job, out: Outputs | None, dt: float) -> None:
        """For stiffness: at the start, or at the end of a run."""
        points = typical_points(job, out, at_the_end=out is not None)
        rate = max(fastest_rate(point, dt) for point in points)
        self.stable_steps = max(self.stable_steps, rate * self.span / STABLE)

    def reference(self, grid: Grid) -> Reference:
        structure = self.job.model.structure
        is_stiff = FINER * grid.steps < 2 * self.stable_steps and bool(self.stiff)
        best = self.stiff[-1] if is_stiff else self.explicit[-1]
        is_smooth = best.scheme.order >= 1.5 and not structure.flaws and not self.job.rules
        finer = FINER if is_smooth else FINER_IF_ROUGH
        fine = grid.refined(finer)
        if is_stiff:
            fine = _graded(fine, SHORTEST * self.span / (STABLE * self.stable_steps))
        knows_areas = structure.noises_commute or can_couple_tails(self.job)
        cut = CUT if knows_areas else CUT_WITHOUT_AREAS
        return Reference(best.method(cut), fine, finer, fine.steps * best.cost(cut))


def _graded(grid: Grid, shortest: float) -> Grid:
    """With ever shorter steps towards each output time.

    A stiff scheme misses the jitter of a fast state, however it is refined, until its steps resolve
    the fast time. But that jitter is soon forgotten, so only the last steps need to be short.
    """
    times, counts = [grid.times[0]], []
    for end, length, count in zip(grid.times[1:], grid.lengths, grid.counts, strict=False):
        floor = max(shortest, 1e3 * grid.margin)
        cuts = max(math.ceil(2 * math.log2(length / floor)), 0)
        times += [*(end - length * 0.5 ** (np.arange(cuts + 1) / 2)), end]
        counts += [count - 1, *[1] * (cuts + 1)]
    return Grid(times).refined(np.array(counts))
