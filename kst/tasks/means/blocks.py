"""Several runs on the same paths, taken in fixed blocks, each of which is summed and dropped."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic

import numpy as np

from kst.noise.shared import Block, Outline, Shared
from kst.noise.sobol import SCRAMBLINGS
from kst.noise.source import PRESET_SLOTS, Presets
from kst.noise.streams import Stream
from kst.runtime.backend import Progress, no_progress
from kst.runtime.job import Job
from kst.step.random_streams import word_of
from kst.tasks.means.tally import S, pairwise

MOST_PATHS, PATHS_IN_A_SWEEP = 2**13, 2**8  # in a block
BLOCK_NUMBERS = 2**20
PRESET_EVENTS = 2


class Blocks(ABC, Generic[S]):
    """The last job has the finest steps. It pickles, and so can travel to a worker."""

    is_compiled: bool
    cost: float  # of one path, in operations

    def __init__(self, jobs: Sequence[Job], is_sobol: bool):
        job = jobs[-1]
        strides = [job.grid.steps // each.grid.steps for each in jobs]
        self.own_jobs = self.jobs = list(jobs)  # the first keep their own sources
        self.is_sobol, self.outline = is_sobol, None
        if is_sobol or max(strides) > 1:
            presets = _presets(job) if is_sobol else ()
            mixing = job.model.mixing if isinstance(job.model.mixing, np.ndarray) else None
            self.outline = Outline(job.source.key, job.grid, job.model.m, is_sobol, mixing, presets)
            sources = (Shared(self.outline, stride, job.source.has_area_tail) for stride in strides)
            self.jobs = [replace(x, source=own) for x, own in zip(jobs, sources, strict=True)]
        self.points = job.ensemble.shape[0]
        self.steps = self.points * sum(job.grid.steps for job in jobs)  # of one path

    def _allow_rows(self, most: float) -> None:
        """A row is one path at one point of a sweep."""
        runs = min(len(self.jobs), 2)  # Each has its own calls from Python, which more rows repay.
        self._rows = power_of_two(runs * most, SCRAMBLINGS, runs * MOST_PATHS)
        self.block = power_of_two(self._rows / self.points, min(PATHS_IN_A_SWEEP, self._rows))

    def tally(self, paths: range, advance: Progress = no_progress) -> S:
        """The paths start at a multiple of the batches."""
        _keep_freed_memory()
        firsts = range(0, len(paths), self.block)
        with np.errstate(all="ignore"):
            return pairwise(self._of_block(paths[k : k + self.block], advance) for k in firsts)

    def _of_block(self, paths: range, advance: Progress) -> S:
        noise, together = self._noise(paths), max(self._rows // len(paths), 1)
        groups = (range(self.points)[k : k + together] for k in range(0, self.points, together))
        parts = [self._of_points(points, paths, noise, advance) for points in groups]
        return parts[0] if len(parts) == 1 else parts[0].side_by_side(parts)

    def _noise(self, paths: range) -> Block | None:
        filled_up = range(paths.start, paths.stop + -paths.stop % SCRAMBLINGS)
        return Block(self.outline, filled_up) if self.outline else None

    @abstractmethod
    def _of_points(self, points: range, paths: range, noise: Block | None, advance: Progress) -> S:
        """The sums of all the runs."""


def part_of(job: Job, points: range, paths: range, noise: Block | None) -> Job:
    part = job.block([(points.start, points.stop), (paths.start, paths.stop)])
    return (
        replace(part, source=job.source.on(noise))
        if noise and isinstance(job.source, Shared)
        else part
    )


def _keep_freed_memory() -> None:
    """Fresh pages for each block would double the time.

    The GNU C library keeps as much freed memory as twice the largest piece that it has seen.
    """
    np.empty(3 * BLOCK_NUMBERS)


def _presets(job: Job) -> Presets:
    """The waits and the draws of Poisson events, which often make much of the variance."""
    owners = [event.trigger.owner for event in job.each_event if event.trigger.is_rate]
    return tuple(
        (int(word_of(stream, owner, 0)), slots)
        for owner in owners[:PRESET_EVENTS]
        for stream, slots in [(Stream.WAITS, 1), (Stream.DRAWS, PRESET_SLOTS)]
    )


def power_of_two(near: float, least: int = 1, most: int = 2**32) -> int:
    """The last that is not above `near`, within limits."""
    return min(max(1 << max(int(min(near, most)).bit_length() - 1, 0), least), most)
