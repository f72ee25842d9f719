"""Repeat the transition on a block of paths at a time."""

import itertools
from functools import partial
from typing import cast

import numpy as np

from kst.engine.control import where, with_branches
from kst.engine.stacked import Stacked, current_cases, only_for, plain
from kst.runtime.backend import Progress, no_progress
from kst.runtime.batched.evaluator import BatchedEvaluator
from kst.runtime.batched.noise import BlockNoise
from kst.runtime.batched.random_streams import BatchedStreams
from kst.runtime.interpreted import Interpreted, without_warnings
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.carry import STEPS_TAKEN, Carry, Slot, Status
from kst.step.transition import Transition
from kst.types import Array, Flags

NUMBERS_IN_A_BLOCK = 2**15  # of the state: few enough for the cache
FEWEST_PATHS = 64  # in a block, so that a matrix product runs well


class BatchedBackend(Interpreted):
    """Raises `TraceError` if the scheme does something that works only on one path."""

    name, takes_many_paths = "batched", True

    def __init__(self, job: Job):
        super().__init__(job)
        self._transition = Transition(self._scheme, job.rules)

    def rehearse(self) -> None:
        out = Outputs.empty(self.job.slots, 1, len(self.job.grid.times))
        with np.errstate(all="ignore"):
            self._run_block(range(1), out, no_progress, steps=1)

    def run(self, out: Outputs, workers: int, advance: Progress) -> None:
        """A block stays within one point of a sweep, so that it has one set of parameters."""
        paths = self.job.ensemble.shape[-1]
        size = max(NUMBERS_IN_A_BLOCK // self.job.model.n // 16 * 16, FEWEST_PATHS)
        if self.job.timeline:
            size = min(size, self.job.timeline.paths_at_once)
        for point in range(0, len(out), paths):
            end = min(point + paths, len(out))
            for first in range(point, end, size):
                rows = range(first, min(first + size, end))
                with without_warnings():
                    self._run_block(rows, out.part(rows), advance, self.job.grid.steps)

    def _run_block(self, rows: range, out: Outputs, advance: Progress, steps: int) -> None:
        job, model, grid = self.job, self.job.model, self.job.grid
        y0, _, paths = job.ensemble.rows(rows)
        ring, past = self._ring(rows, out)
        evaluator = BatchedEvaluator(model, job.ensemble.row(rows.start)[1], past)
        noise = BlockNoise(self.expansions, job.source, paths, grid.steps)
        streams = BatchedStreams(self.expansions, job.source, paths, 0)
        each = self._steps(self._equation(evaluator), noise.of_step, streams, partial(_log, out))
        y = cast(Array, Stacked(np.array(y0.T, model.start.y.dtype, order="C")))
        taken = np.zeros(len(rows), np.int64)
        carry, start_from = Carry.at_start(job.slots, y), next(each)[0]
        if before := self._carried_in(rows, out):
            carry = Carry(**{x: Stacked(np.moveaxis(before[x], 0, -1).copy()) for x in vars(carry)})
            taken = before[STEPS_TAKEN.name].astype(int)
        if not grid.first_step:
            with only_for(_statuses(carry, len(rows)) != Status.FAILED):
                carry = self._transition.start(start_from(carry))
        running = _statuses(carry, len(rows)) == Status.RUNNING
        if not running.any():
            advance(len(rows) * steps)
            steps = 0
        out.record(0, _by_path(carry, len(rows)))
        for number, (step_from, output) in enumerate(itertools.islice(each, steps), 1):
            with only_for(running):
                moved = with_branches(self._transition, step := step_from(carry))
            carry = moved if running.all() else where(cast(bool, Stacked(running)), moved, carry)
            taken += running
            running = running & (plain(carry.status) == Status.RUNNING)
            advance(len(rows))
            if not running.any():
                advance(len(rows) * (steps - number))
                break
            if output > 0:
                out.record(output, _by_path(carry, len(rows)))
        out.finish(_by_path(carry, len(rows)), taken, grid)
        if ring:
            ring.hand_on()
        if running.sum() > 1 and rows.start == 0:
            evaluator.check_promise(plain(carry.y)[:, running][:, :5], step.t + step.dt)


def _statuses(carry: Carry, paths: int) -> Array:
    return np.broadcast_to(plain(carry.status), paths)


def _log(out: Outputs, slot: Slot, entries: Array, values: Array, is_kept: Flags) -> None:
    columns = [np.broadcast_to(plain(x), (len(x), len(out))) for x in (entries, values, is_kept)]
    for path in np.flatnonzero(current_cases().active):
        out.part(range(path, path + 1)).log(slot, *(x[:, path] for x in columns))


def _by_path(carry: Carry, paths: int) -> dict[str, Array]:
    hidden = {name: np.atleast_1d(plain(value)) for name, value in vars(carry).items()}
    return {
        name: np.moveaxis(np.broadcast_to(x, (*x.shape[:-1], paths)), -1, 0)
        for name, x in hidden.items()
    }
