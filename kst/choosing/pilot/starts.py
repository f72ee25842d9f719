"""Where a pilot's pairs set out from: the start of a problem, or the paths of a run."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace

import numpy as np

from kst.choosing.pilot.pairs import Pairs, Runner, noise_for
from kst.model.ensemble.ensemble import Ensemble
from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.runtime.run import Run
from kst.runtime.select import backend_for
from kst.step.carry import Status
from kst.types import Integers

MOST_POINTS = 64  # of a sweep


class Start(ABC):
    points: Integers  # of a sweep, that are looked at
    has_a_choice_of_points: bool

    @abstractmethod
    def pairs(
        self,
        runner: Runner,
        jobs: tuple[Job, Job],
        grid: Grid,
        points: Integers,
        count: int,
        factor: int,
    ) -> Pairs:
        """So many at each of these points, or else at all."""

    @abstractmethod
    def run(self, job: Job, points: Integers, count: int) -> Run:
        """Single paths, at the same points."""


class OfTheProblem(Start):
    has_a_choice_of_points = True

    def __init__(self, ensemble: Ensemble):
        self._ensemble = flat = ensemble.points()
        varied = (flat.digest(name).real for name in flat.swept)
        extreme = [find(x) for x in varied for find in (np.argmin, np.argmax)]
        self.points = np.union1d(flat.spread(MOST_POINTS), extreme).astype(int)

    def pairs(
        self,
        runner: Runner,
        jobs: tuple[Job, Job],
        grid: Grid,
        points: Integers,
        count: int,
        factor: int,
    ) -> Pairs:
        coarse, fine = (replace(x, ensemble=self._ensemble.at(points, count)) for x in jobs)
        return runner.from_the_start((coarse, fine), grid, factor)

    def run(self, job: Job, points: Integers, count: int) -> Run:
        ensemble, grid = self._ensemble.at(points, count), job.grid.endless()
        return Run(backend_for(replace(job, ensemble=ensemble, grid=grid, source=noise_for(job))))


class OfARun(Start):
    """It is left as it is."""

    has_a_choice_of_points = False

    def __init__(self, run: Run):
        self._run, self.points = run, np.arange(len(run.log_weights) // run.shape[-1])

    def pairs(
        self,
        runner: Runner,
        jobs: tuple[Job, Job],
        grid: Grid,
        points: Integers,
        count: int,
        factor: int,
    ) -> Pairs:
        return runner.from_a_run(self._run, jobs, grid, self._paths(count), factor)

    def run(self, job: Job, points: Integers, count: int) -> Run:
        run = copy(self._run)
        run.take(self._paths(count))
        run.renew(slice(None))
        run.go_on_as(replace(run.job, source=noise_for(job), method=job.method, rules=job.rules))
        return run

    def _paths(self, count: int) -> Integers:
        """Among those under way, the ones with extreme states or parameters, and then any."""
        run, ensemble = self._run, self._run.job.ensemble
        is_running = (run.carry["status"] == Status.RUNNING).reshape(-1, run.shape[-1])
        running = np.flatnonzero(is_running.any(axis=0))
        each = [np.abs(run.carry["y"]).sum(axis=1).reshape(run.shape)]
        each += [np.broadcast_to(ensemble.digest(name).real, run.shape) for name in ensemble.swept]
        sizes = [np.nan_to_num(x.reshape(-1, run.shape[-1])[:, running]).sum(axis=0) for x in each]
        extreme = [find(x) for x in sizes for find in (np.argmin, np.argmax)]
        spread = np.arange(count) * len(running) // count
        return running[np.append(extreme[: count // 2], spread)[:count]]
