"""Repeat the transition in Python, one path at a time."""

from itertools import islice

import numpy as np

from kst import budgets
from kst.model.fields import Fields
from kst.runtime.backend import Progress, no_progress
from kst.runtime.interpreted import Interpreted, without_warnings
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.plain.evaluator import PlainEvaluator
from kst.runtime.plain.noise import PathNoise
from kst.runtime.plain.past import PlainPast
from kst.runtime.plain.random_streams import PlainStreams
from kst.step.carry import Carry, Status
from kst.step.equation import BoundEquation
from kst.step.transition import Transition
from kst.step.whole_path import Replay, runs_whole_paths
from kst.types import Array


class PlainBackend(Interpreted):
    name, takes_many_paths = "python", False

    def __init__(self, job: Job):
        super().__init__(job)
        model = job.model
        self._fields = None
        if model.code.has_derivatives:
            size = len(model.code.program("diffusion").instructions)
            if size <= budgets.PLAIN_DERIVATIVE_OPERATIONS or self._scheme.needs_derivatives:
                self._fields = Fields.anywhere(model.code, budgets.STEP_OPERATIONS)

    def run(self, out: Outputs, workers: int, advance: Progress) -> None:
        """Threads would not help, and would change the order of calls to the user's functions."""
        for row in range(len(out)):
            self.run_path(row, out, advance)

    def run_path(self, row: int, out: Outputs, advance: Progress = no_progress) -> None:
        grid, own = self.job.grid, out.part(range(row, row + 1))
        if own.carried and own.carried.before["status"][0]:
            return
        with without_warnings():
            carry, taken = self._take_steps(row, own, advance)
        advance(grid.steps - taken)
        last = {name: np.array([value]) for name, value in vars(carry).items()}
        own.finish(last, np.array([taken]), grid)

    def _take_steps(
        self, row: int, out: Outputs, advance: Progress = no_progress, most: int | None = None
    ) -> tuple[Carry, int]:
        """The last carry, and the number of steps that led to it."""
        grid, scheme = self.job.grid, self._scheme
        ring, past = self._ring(range(row, row + 1), out)
        sde, y0, noise = self._path(row, past)
        paths = np.array([self.job.ensemble.path_of(row)])
        streams = PlainStreams(self.expansions, self.job.source, paths, 0)
        if runs_whole_paths(scheme):
            scheme = Replay(scheme, sde, y0, grid.start_of(np.arange(grid.steps + 1)), noise)
        transition = Transition(scheme, self.job.rules)
        steps = self._steps(sde, lambda step, _: noise[step], streams, out.log)
        carry, start_from = Carry.at_start(self.job.slots, y0), next(steps)[0]
        if before := self._carried_in(range(row, row + 1), out):
            carry = Carry(**{name: before[name][0].copy() for name in vars(carry)})
        if not grid.first_step and carry.status != Status.FAILED:
            carry = transition.start(start_from(carry))
        out.record(0, vars(carry))
        if carry.status:
            return carry, grid.first_step
        for taken, (step_from, output) in enumerate(islice(steps, most), grid.first_step + 1):
            carry = transition(step_from(carry))
            advance(1)
            if carry.status:
                return carry, taken
            if output > 0:
                out.record(output, vars(carry))
        if ring:
            ring.hand_on()
        return carry, grid.steps

    def rehearse(self) -> None:
        grid = self.job.grid
        with np.errstate(all="ignore"):
            if runs_whole_paths(self._scheme):
                sde, y0, noise = self._path(0)
                self._scheme.integrate(sde, y0, grid.start_of(np.arange(2)), noise[:1])
            else:
                self._take_steps(0, Outputs.empty(self.job.slots, 1, len(grid.times)), most=1)

    def _path(
        self, row: int, past: PlainPast | None = None
    ) -> tuple[BoundEquation, Array, PathNoise]:
        job, model = self.job, self.job.model
        y0, params, path = job.ensemble.row(row)
        sde = self._equation(PlainEvaluator(model, self._fields, params, past))
        noise = PathNoise(self.expansions, job.source, job.grid, path)
        return sde, y0.astype(model.start.y.dtype), noise
