"""Several runs on the same paths, taken in fixed blocks, each of which is tallied and dropped."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst.backends.backend import PLAIN_CALL, Backend, Progress, no_progress
from kst.backends.select import backend_for
from kst.job.job import Job
from kst.job.outputs import Outputs, bytes_for_one_path
from kst.means.tally import Tally, pairwise
from kst.means.value import Value
from kst.noise.shared import Block, Outline, Shared
from kst.noise.sobol import SCRAMBLINGS
from kst.noise.source import PRESET_SLOTS, Presets
from kst.noise.streams import Stream
from kst.step.carry import Status
from kst.step.dice import word_of
from kst.step.events.division import Events
from kst.step.events.triggers import AtRate
from kst.types import Array

MOST_PATHS, PATHS_IN_A_SWEEP = 2**13, 2**8  # in a block
BLOCK_NUMBERS = 2**20
IN_NUMPY = 8  # times as many, since a step in Python takes about as long for any number of paths
BATCHES, MANY_CELLS = 256, 2**14  # without Sobol points; past so many cells, the batches are fewer
PATH_OPERATIONS = 500  # that a path costs in a run, beside its steps
PRESET_EVENTS = 2


class Run(NamedTuple):
    job: Job  # with a flattened ensemble and a seeded source
    value: Value


class Sample:
    """The last run has the finest steps. It pickles, and so can travel to a worker."""

    def __init__(self, runs: Sequence[Run], is_sobol: bool):
        job, self.values = runs[-1].job, [run.value for run in runs]
        strides = [job.grid.steps // run.job.grid.steps for run in runs]
        self.outline, jobs = None, [run.job for run in runs]
        if is_sobol or max(strides) > 1:
            presets = _presets(job) if is_sobol else ()
            mixing = job.model.mixing if isinstance(job.model.mixing, np.ndarray) else None
            self.outline = Outline(job.source.key, job.grid, job.model.m, is_sobol, mixing, presets)
            sources = (Shared(self.outline, stride, job.source.has_area_tail) for stride in strides)
            jobs = [replace(x, source=source) for x, source in zip(jobs, sources, strict=True)]
        self.choices = [backend_for(job) for job in jobs]
        self.jobs = [choice.backend.job for choice in self.choices]
        self._kinds = [type(choice.backend) for choice in self.choices]
        self.is_compiled = not self.choices[-1].backend.calls_functions

        self.points = job.ensemble.shape[0]
        times, entries = len(job.grid.times), self.values[-1].layout.size
        numbers = bytes_for_one_path(job.slots, times) // 8 + len(runs) * times * entries
        numbers += job.grid.steps * job.model.m if self.outline else 0
        self._rows = power_of_two(BLOCK_NUMBERS / numbers, SCRAMBLINGS, MOST_PATHS)
        self.block = power_of_two(self._rows / self.points, min(PATHS_IN_A_SWEEP, self._rows))
        are_few = is_sobol or self.points * times * entries > MANY_CELLS
        self.batches = SCRAMBLINGS if are_few else min(BATCHES, self.block)
        if not self.is_compiled and self.choices[-1].backend.takes_many_paths:
            self._rows = power_of_two(IN_NUMPY * BLOCK_NUMBERS / numbers, self._rows, MOST_PATHS)
            self.block = power_of_two(self._rows / self.points, self.block)

        self.steps = self.points * sum(job.grid.steps for job in self.jobs)  # of one path
        calls = PLAIN_CALL * times if self.values[-1].obstacle else 0
        self.cost_of_steps = self.steps * self.choices[-1].backend.step_cost
        self.cost = self.cost_of_steps + self.points * len(runs) * (PATH_OPERATIONS + calls)

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("choices", "_backends")}

    @cached_property
    def _backends(self) -> list[Backend]:
        if hasattr(self, "choices"):
            return [choice.backend for choice in self.choices]
        return [kind(job) for kind, job in zip(self._kinds, self.jobs, strict=True)]

    def tally(self, paths: range, advance: Progress = no_progress) -> Tally:
        """The paths start at a multiple of the batches."""
        _keep_freed_memory()
        firsts = range(0, len(paths), self.block)
        with np.errstate(all="ignore"):
            return pairwise(self._of_block(paths[k : k + self.block], advance) for k in firsts)

    def _of_block(self, paths: range, advance: Progress) -> Tally:
        noise, together = self._noise(paths), max(self._rows // len(paths), 1)
        groups = (range(self.points)[k : k + together] for k in range(0, self.points, together))
        parts = [self._of_points(points, paths, noise, advance) for points in groups]
        return parts[0] if len(parts) == 1 else Tally.side_by_side(parts)

    def _noise(self, paths: range) -> Block | None:
        filled_up = range(paths.start, paths.stop + -paths.stop % SCRAMBLINGS)
        return Block(self.outline, filled_up) if self.outline else None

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

    def first_paths(self) -> tuple[Job, Outputs]:
        """A few of the last run, at each point of a small sweep, to be examined."""
        paths = range(min(SCRAMBLINGS, self.jobs[-1].ensemble.shape[-1]))
        points = range(min(self.points, self._rows // SCRAMBLINGS))
        return _run(self._backends[-1], points, paths, self._noise(paths), no_progress)


def _run(
    backend: Backend, points: range, paths: range, noise: Block | None, advance: Progress
) -> tuple[Job, Outputs]:
    whole, backend = backend.job, copy(backend)
    ensemble = whole.ensemble.block([(points.start, points.stop), (paths.start, paths.stop)])
    source = whole.source.on(noise) if noise and isinstance(whole.source, Shared) else whole.source
    backend.job = replace(whole, ensemble=ensemble, source=source)
    out = backend.job.empty_outputs()
    backend.run(out, 1, advance)
    return backend.job, out


def _keep_freed_memory() -> None:
    """Fresh pages for each block would double the time.

    The GNU C library keeps as much freed memory as twice the largest piece that it has seen.
    """
    np.empty(3 * BLOCK_NUMBERS)


def _presets(job: Job) -> Presets:
    """The waits and the draws of Poisson events, which often make much of the variance."""
    events = [event for rule in job.rules if isinstance(rule, Events) for event in rule.events]
    owners = [event.trigger.owner for event in events if isinstance(event.trigger, AtRate)]
    return tuple(
        (int(word_of(stream, owner, 0)), slots)
        for owner in owners[:PRESET_EVENTS]
        for stream, slots in [(Stream.WAITS, 1), (Stream.DRAWS, PRESET_SLOTS)]
    )


def power_of_two(near: float, least: int = 1, most: int = 2**32) -> int:
    """The last that is not above `near`, within limits."""
    return min(max(1 << max(int(min(near, most)).bit_length() - 1, 0), least), most)
