"""Run pairs of paths on the same noise: one with the steps of a grid, and one with shorter ones."""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kst.choosing.pilot.readings import Payoff, Readings, readings_of
from kst.noise.grid import Grid
from kst.noise.merged import Merged
from kst.noise.streams import key_of
from kst.runtime.backend import Progress, no_progress
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.run import Run
from kst.runtime.select import backend_for
from kst.step.carry import Status
from kst.step.events.substep import TROUBLE, Trouble
from kst.step.splitting import SPLITS
from kst.types import Flags, Integers

FINER, FEWEST_FINE_STEPS = 4, 64
TRULY_FINER = 2  # in the pieces that a scheme really takes, if it splits its steps
WIDELY = 4  # times the largest size on a typical path
KEY = key_of(0, np.inf)  # which is no user's


class Side(NamedTuple):
    job: Job
    out: Outputs
    step_cost: float

    @property
    def has_failed(self) -> Flags:
        return self.out.status == Status.FAILED

    @property
    def fires_without_end(self) -> bool:
        """Within one step, which is no fault of the equation's."""
        return bool(np.any(self.out.arrays.get(TROUBLE.name) == Trouble.ENDLESS))

    @property
    def usual_sizes(self) -> tuple[float, ...]:
        peaks = np.nan_to_num(np.abs(self.out.y)).max(axis=1)
        return tuple((WIDELY * np.median(peaks, axis=0)).tolist())

    @property
    def pieces(self) -> float:
        return float(self.out.steps_taken.sum() + np.sum(self.out.arrays.get(SPLITS.name, 0)))

    @property
    def pieces_in_a_step(self) -> float:
        return max(self.pieces / max(self.out.steps_taken.sum(), 1), 1.0)

    @property
    def work(self) -> float:
        """In operations. A firing that divides a step costs about one more."""
        counts = [self.out.arrays[slot.name] for slot in self.out.slots if slot.is_count]
        divides = self.job.events and self.job.events.divides_steps
        firings = sum(float((x[:, -1] - x[:, 0]).sum()) for x in counts) if divides else 0.0
        return self.step_cost * (self.pieces + firings)


class Pairs(NamedTuple):
    coarse: Side
    fine: Side
    is_whole: bool = True  # from the start of the problem

    @property
    def work(self) -> float:
        return self.coarse.work + self.fine.work

    @property
    def has_failures(self) -> bool:
        return bool(self.coarse.has_failed.any() or self.fine.has_failed.any())

    @property
    def proves_nothing(self) -> bool:
        """If a scheme has halved both sides to the same pieces, or only one side has failures."""
        splits = np.sum(self.coarse.out.arrays.get(SPLITS.name, 0))
        is_alike = splits > 0 and self.fine.pieces < TRULY_FINER * self.coarse.pieces
        return bool(is_alike or self.coarse.has_failed.any() != self.fine.has_failed.any())

    def readings(self, payoff: Payoff | None) -> tuple[Readings, Readings]:
        coarse, fine = (
            readings_of(x.job, x.out, payoff, self.has_failures, self.is_whole)
            for x in (self.coarse, self.fine)
        )
        return coarse, fine


def finer_than(grid: Grid) -> int:
    """Two very coarse grids could miss the same thing."""
    return max(FINER, FEWEST_FINE_STEPS >> (grid.steps.bit_length() - 1))


@dataclass
class Runner:
    progress: Progress = no_progress
    last: Pairs | None = None

    def from_the_start(self, jobs: tuple[Job, Job], grid: Grid, factor: int) -> Pairs:
        """Both jobs have the same paths. The second has `factor` times the steps."""
        sides = []
        for job in _on_one_path(jobs, grid, factor):
            backend = backend_for(job)
            out = Run(backend).to_the_end(self.progress)
            sides.append(Side(job, out, backend.step_cost))
        self.last = Pairs(sides[0], sides[1])
        return self.last

    def from_a_run(
        self, run: Run, jobs: tuple[Job, Job], grid: Grid, paths: Integers, factor: int
    ) -> Pairs:
        """From these paths of it, which stays as it is. The jobs give their methods alone."""
        start, sides = copy(run), []
        start.take(paths)
        start.renew(slice(None))
        own = start.job
        for job, ratio in zip(_on_one_path(jobs, grid, factor), (1, factor), strict=True):
            side = copy(start)
            side.go_on_as(replace(own, source=job.source, method=job.method, rules=job.rules))
            side.count_from(2 * ratio if run.steps else 0)
            out = side.through(job.grid, self.progress)
            sides.append(Side(replace(side.job, grid=job.grid), out, side.backend.step_cost))
        self.last = Pairs(sides[0], sides[1], is_whole=False)
        return self.last


def noise_for(job: Job, stride: int = 1) -> Merged:
    return Merged(KEY, stride, job.model.m, job.method.basis)


def _on_one_path(jobs: tuple[Job, Job], grid: Grid, factor: int) -> tuple[Job, Job]:
    coarse, fine = jobs
    return (
        replace(coarse, grid=grid, source=noise_for(coarse, factor)),
        replace(fine, grid=grid.refined(factor), source=noise_for(fine)),
    )
