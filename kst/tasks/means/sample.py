"""The values of `of` in several runs on the same paths, tallied block by block."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kst.noise.shared import Block
from kst.noise.sobol import SCRAMBLINGS
from kst.runtime.backend import PLAIN_CALL, Backend, Progress, no_progress
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs, bytes_for_one_path
from kst.runtime.run import Run
from kst.runtime.select import backend_for
from kst.step.carry import Status
from kst.tasks.means.blocks import BLOCK_NUMBERS, MOST_PATHS, Blocks, part_of, power_of_two
from kst.tasks.means.tally import Tally
from kst.tasks.means.value import Value
from kst.types import Array

IN_NUMPY = 8  # times as many, since a step in Python takes about as long for any number of paths
BATCHES, MANY_CELLS = 256, 2**14  # without Sobol points; past so many cells, the batches are fewer
MOST_HELD = 2**13  # normal numbers of a path that count, since a narrow block leaves lanes idle
PATH_OPERATIONS, ENTRY_OPERATIONS = 400, 30  # beside its steps: a path in a run, and each value


class Sample(Blocks[Tally]):
    """Each job has a flattened ensemble and a seeded source."""

    def __init__(self, jobs: Sequence[Job], values: Sequence[Value], is_sobol: bool):
        super().__init__(jobs, is_sobol)
        job, self.values, self.backends = jobs[-1], values, list(map(backend_for, self.jobs))
        self.jobs, last = [backend.job for backend in self.backends], self.backends[-1]
        self.is_compiled = not last.calls_functions
        times, entries = len(job.grid.times), self.values[-1].layout.size
        numbers = bytes_for_one_path(job.slots, times) // 8 + len(jobs) * times * entries
        numbers += min(job.grid.steps * job.model.m, MOST_HELD) if self.outline else 0
        self._allow_rows(BLOCK_NUMBERS / numbers)
        are_few = is_sobol or self.points * times * entries > MANY_CELLS
        self.batches = SCRAMBLINGS if are_few else min(BATCHES, self.block)
        if not self.is_compiled and last.takes_many_paths:
            self._rows = power_of_two(
                IN_NUMPY * BLOCK_NUMBERS / numbers, self._rows, max(self._rows, MOST_PATHS)
            )
            self.block = power_of_two(self._rows / self.points, self.block)

        calls = times * (PLAIN_CALL if self.values[-1].obstacle else ENTRY_OPERATIONS * entries)
        self.cost_of_steps = self.steps * last.step_cost
        self.cost = self.cost_of_steps + self.points * len(jobs) * (PATH_OPERATIONS + calls)

    def _of_points(
        self, points: range, paths: range, noise: Block | None, advance: Progress
    ) -> Tally:
        values: list[Array] = []
        failed, failed_by = 0, math.inf
        for backend, value in zip(self.backends, self.values, strict=True):
            job, out = _run(backend, points, paths, noise, advance)
            means, outcomes = value(job, out)
            values.append(means.reshape(*means.shape[:2], len(points), len(paths)))
            if len(lost := np.flatnonzero(out.status == Status.FAILED)):
                failed = max(failed, len(lost))
                failed_by = min(failed_by, float(job.grid.start_of(out.steps_taken[lost].min())))
        outcomes = outcomes.reshape(*outcomes.shape[:2], -1, len(points), len(paths))
        tally = Tally.of(values, outcomes, self.batches)
        return replace(tally, failed=failed, failed_by=failed_by)

    def values_on(self, paths: int) -> Array:
        """Of the last run, with shape (times, entries, points, paths). A failed path has NaN."""
        rows, found = range(paths), []
        for first in range(0, self.points, together := max(self._rows // paths, 1)):
            points = range(self.points)[first : first + together]
            job, out = _run(self.backends[-1], points, rows, self._noise(rows), no_progress)
            values = np.where(out.status == Status.FAILED, np.nan, self.values[-1](job, out).means)
            found.append(values.reshape(*values.shape[:2], len(points), paths))
        return np.concatenate(found, axis=2)

    def first_paths(self) -> tuple[Job, Outputs]:
        """A few of the last run, at each point of a small sweep, to be examined."""
        paths = range(min(SCRAMBLINGS, self.jobs[-1].ensemble.shape[-1]))
        points = range(min(self.points, self._rows // SCRAMBLINGS))
        return _run(self.backends[-1], points, paths, self._noise(paths), no_progress)


def _run(
    backend: Backend, points: range, paths: range, noise: Block | None, advance: Progress
) -> tuple[Job, Outputs]:
    job = part_of(backend.job, points, paths, noise)
    return job, Run(backend.on(job)).to_the_end(advance)
