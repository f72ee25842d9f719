"""Repeat the transition on a block of paths at a time."""

import itertools
from functools import partial
from typing import cast

import numpy as np

from kst.backends.backend import Progress, no_progress
from kst.backends.batched.dice import BatchedDice
from kst.backends.batched.evaluator import BatchedEvaluator
from kst.backends.batched.noise import BlockNoise
from kst.backends.plain.backend import without_warnings
from kst.engine.control import where, with_branches
from kst.engine.stacked import Stacked, current_cases, only_for, plain
from kst.engine.tracing.trace import nearby
from kst.job.job import Job
from kst.job.outputs import Outputs
from kst.noise.grid import BREAK
from kst.step.carry import Carry, Slot, Status
from kst.step.equation import BoundEquation
from kst.step.rules.rule import Step
from kst.step.transition import Transition
from kst.types import Array, Flags

NUMBERS_IN_A_BLOCK = 2**15  # of the state: few enough for the cache
FEWEST_PATHS = 64  # in a block, so that a matrix product runs well


class BatchedBackend:
    """Raises `TraceError` if the scheme does something that works only on one path."""

    name = "batched"

    def __init__(self, job: Job):
        model, self.job = job.model, job
        self.expansions = job.method.expansions(model.structure, job.source.has_area_tail)
        self._transition = Transition(job.method.scheme, job.rules)
        count = next(
            k for k in range(3, 99) if k not in (model.m, *model.functions["drift"].call.shape)
        )
        starts = [model.start.y]
        while len(starts) < count:
            starts.append(nearby(starts[-1]))
        with np.errstate(all="ignore"):
            evaluator = BatchedEvaluator(model, model.start.params)
            evaluator.check_promise(np.array(starts).T, model.start.t)

    def rehearse(self) -> None:
        out = Outputs.empty(self.job.slots, 1, len(self.job.grid.times))
        with np.errstate(all="ignore"):
            self._run_block(range(1), out, no_progress, steps=1)

    def run(self, out: Outputs, workers: int = 1, advance: Progress = no_progress) -> None:
        """A block stays within one point of a sweep, so that it has one set of parameters."""
        paths = self.job.ensemble.shape[-1]
        size = max(NUMBERS_IN_A_BLOCK // self.job.model.n // 16 * 16, FEWEST_PATHS)
        for point in range(0, len(out), paths):
            end = min(point + paths, len(out))
            for first in range(point, end, size):
                rows = range(first, min(first + size, end))
                with without_warnings():
                    self._run_block(rows, out.part(rows), advance, self.job.grid.steps)

    def _run_block(self, rows: range, out: Outputs, advance: Progress, steps: int) -> None:
        job, model, grid = self.job, self.job.model, self.job.grid
        y0, _, paths = job.ensemble.rows(rows)
        evaluator = BatchedEvaluator(model, job.ensemble.row(rows.start)[1])
        calculus, last = job.method.scheme.calculus, grid.times[-1]
        sde = BoundEquation(
            evaluator, model.structure, calculus, last, grid.margin, grid.lengths[0]
        )
        noise = BlockNoise(self.expansions, job.source, paths, grid.steps)
        carry = Carry.at_start(
            job.slots, cast(Array, Stacked(np.array(y0.T, model.start.y.dtype, order="C")))
        )
        running, taken = np.ones(len(rows), bool), np.zeros(len(rows), np.int64)
        dice, first = BatchedDice(self.expansions, job.source, paths, 0), grid.times[0]
        log = partial(_log, out)
        with only_for(running):
            start = Step(sde, carry, first, 0.0, noise.of_step(0, 0.0), dice, log, first)
            carry = self._transition.start(start)
        out.record(0, _by_path(carry, len(rows)))
        for step, (t, dt, end, output) in enumerate(itertools.islice(grid.each_step(), steps)):
            dice.step = step
            is_output, is_break = output > 0, output == BREAK
            with only_for(running):
                own = noise.of_step(step, dt)
                whole = Step(sde, carry, t, dt, own, dice, log, end, is_output, is_break)
                moved = with_branches(self._transition, whole)
            carry = moved if running.all() else where(cast(bool, Stacked(running)), moved, carry)
            taken += running
            running = running & (plain(carry.status) == Status.RUNNING)
            advance(len(rows))
            if not running.any():
                advance(len(rows) * (steps - step - 1))
                break
            if is_output:
                out.record(output, _by_path(carry, len(rows)))
        out.finish(_by_path(carry, len(rows)), taken, grid)
        if running.sum() > 1 and rows.start == 0:
            evaluator.check_promise(plain(carry.y)[:, running][:, :5], t + dt)


def _log(out: Outputs, slot: Slot, entries: Array, values: Array, is_kept: Flags) -> float:
    columns = [np.broadcast_to(plain(x), (len(x), len(out))) for x in (entries, values, is_kept)]
    for path in np.flatnonzero(current_cases().active):
        out.part(range(path, path + 1)).log(slot, *(x[:, path] for x in columns))
    return 0.0


def _by_path(carry: Carry, paths: int) -> dict[str, Array]:
    hidden = {name: np.atleast_1d(plain(value)) for name, value in vars(carry).items()}
    return {
        name: np.moveaxis(np.broadcast_to(x, (*x.shape[:-1], paths)), -1, 0)
        for name, x in hidden.items()
    }
