"""The values of `of` in several runs on the same paths, tallied block by block."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst.noise.shared import Block
from kst.noise.sobol import SCRAMBLINGS
from kst.runtime.backend import PLAIN_CALL, Backend, Progress, no_progress
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs, bytes_for_one_path
from kst.runtime.select import backend_for
from kst.step.carry import Status
from kst.tasks.means.blocks import BLOCK_NUMBERS, MOST_PATHS, Blocks, part_of, power_of_two
from kst.tasks.means.tally import Tally
from kst.tasks.means.value import Value
from kst.types import Array

IN_NUMPY = 8  # times as many, since a step in Python takes about as long for any number of paths
BATCHES, MANY_CELLS = 256, 2**14  # without Sobol points; past so many cells, the batches are fewer
PATH_OPERATIONS, ENTRY_OPERATIONS = 400, 30  # beside its steps: a path in a run, and each value


class Run(NamedTuple):
    job: Job  # with a flattened ensemble and a seeded source
    value: Value


class Sample(Blocks[Tally]):
    def __init__(self, runs: Sequence[Run], is_sobol: bool, backend: str = "auto"):
        super().__init__([run.job for run in runs], is_sobol)
        job, self.values = runs[-1].job, [run.value for run in runs]
        self.choices = [backend_for(job, backend) for job in self.jobs]
        self.jobs = [choice.backend.job for choice in self.choices]
        self._kinds = [type(choice.backend) for choice in self.choices]
        self.is_compiled = not self.choices[-1].backend.calls_functions

        times, entries = len(job.grid.times), self.values[-1].layout.size
        numbers = bytes_for_one_path(job.slots, times) // 8 + len(runs) * times * entries
        numbers += job.grid.steps * job.model.m if self.outline else 0
        self._allow_rows(BLOCK_NUMBERS / numbers)
        are_few = is_sobol or self.points * times * entries > MANY_CELLS
        self.batches = SCRAMBLINGS if are_few else min(BATCHES, self.block)
        if not self.is_compiled and self.choices[-1].backend.takes_many_paths:
            self._rows = power_of_two(
                IN_NUMPY * BLOCK_NUMBERS / numbers, self._rows, max(self._rows, MOST_PATHS)
            )
            self.block = power_of_two(self._rows / self.points, self.block)

        calls = times * (PLAIN_CALL if self.values[-1].obstacle else ENTRY_OPERATIONS * entries)
        self.cost_of_steps = self.steps * self.choices[-1].backend.step_cost
        self.cost = self.cost_of_steps + self.points * len(runs) * (PATH_OPERATIONS + calls)

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("choices", "_backends")}

    @cached_property
    def _backends(self) -> list[Backend]:
        if hasattr(self, "choices"):
            return [choice.backend for choice in self.choices]
        return [kind(job) for kind, job in zip(self._kinds, self.jobs, strict=True)]

    def _of_points(
        self, points: range, paths: range, noise: Block | None, advance: Progress
    ) -> Tally:
        values: list[Array] = []
        failed, failed_by = 0, math.inf
        for backend, value in zip(self._backends, self.values, strict=True):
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
            job, out = _run(self._backends[-1], points, rows, self._noise(rows), no_progress)
            values = np.where(out.status == Status.FAILED, np.nan, self.values[-1](job, out).means)
            found.append(values.reshape(*values.shape[:2], len(points), paths))
        return np.concatenate(found, axis=2)

    def first_paths(self) -> tuple[Job, Outputs]:
        """A few of the last run, at each point of a small sweep, to be examined."""
        paths = range(min(SCRAMBLINGS, self.jobs[-1].ensemble.shape[-1]))
        points = range(min(self.points, self._rows // SCRAMBLINGS))
        return _run(self._backends[-1], points, paths, self._noise(paths), no_progress)


def _run(
    backend: Backend, points: range, paths: range, noise: Block | None, advance: Progress
) -> tuple[Job, Outputs]:
    backend = copy(backend)
    backend.job = part_of(backend.job, points, paths, noise)
    out = backend.job.empty_outputs()
    backend.run(out, 1, advance)
    return backend.job, out
