"""Paths that are advanced at will: from break to break, with a check now and then."""

import math
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from kst.choosing.checks.review import why_paths_fail
from kst.choosing.survey.ahead import Outlook
from kst.engine.ir.graph import WrongTrace
from kst.errors import warn
from kst.model.totals import rest_on_the_drift
from kst.noise.grid import ALIKE, spare_share
from kst.runtime.job import Job
from kst.runtime.rules import may_have_totals, with_walls_anew
from kst.runtime.run import Run
from kst.step.carry import Status
from kst.types import Parameters

CHECKS_APART = 8  # as a factor of the steps taken
CHANGED = (
    ". What a function reads is fixed when it is traced, so pass what changes in `params`. Or pass "
    'backend="python", with a scheme that takes no derivatives.'
)


class Stepping:
    def __init__(self, run: Run, dt: float):
        self.run, self._outlook = run, Outlook(dt)
        self._next_check, self._is_warned, self._watches_totals = 1, False, False

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), run=copy(self.run), _outlook=copy(self._outlook))
        return other

    def change(self, params: Parameters) -> None:
        is_traced_anew = self.run.set_params(params)
        moves_breaks = not self._outlook.timing.isdisjoint(params)
        if is_traced_anew or moves_breaks:
            self._outlook.forget(is_likely_again=moves_breaks)
        if is_traced_anew or self._watches_totals:
            self._mind_totals(self.run.job)

    def _mind_totals(self, job: Job) -> None:
        """A parameter may decide whether the equation conserves one."""
        if (rules := with_walls_anew(job)) != job.rules:
            self.run.go_on_as(replace(job, rules=rules))
        start = job.model.start
        self._watches_totals = may_have_totals(job.model) and rest_on_the_drift(
            job.model, start.y, start.params
        )

    def advance(self, t: float) -> None:
        run, outlook, ended = self.run, self._outlook, 0
        if run.steps >= self._next_check:
            self._check_traces()
            self._next_check = CHECKS_APART * run.steps
        if t > outlook.horizon:
            outlook.survey(run.job, run.t, t)
            run.least_margin = outlook.margin
        while run.t < t:
            end = t if t <= outlook.clear_until else outlook.next_leg(run.t, t)
            steps, count = (end - run.t) / outlook.dt, 1
            if steps > 1 + ALIKE:
                count = math.ceil(steps - spare_share(outlook.dt, run.rounding(end)))
            ended = run.advance(end, count, end < t)
        if ended:
            self._mind_failures()

    def _check_traces(self) -> None:
        try:
            self.run.check_traces()
        except WrongTrace as error:
            job = self.run.job
            if job.backend != "python" or job.method.scheme.needs_derivatives:
                raise WrongTrace(error.reason, CHANGED) from None
            self.run.go_on_as(job.untraced(error))
            self._outlook.forget(is_likely_again=False)

    def _mind_failures(self) -> None:
        carry = self.run.carry
        has_failed = carry["status"] == Status.FAILED
        carry["y"][has_failed] = np.nan
        if has_failed.any() and not self._is_warned:
            self._is_warned = True
            warn(
                f"{has_failed.sum()} of {len(has_failed)} paths failed by t={self.run.t:.6g}. They "
                f"are marked in `status`, as later ones will be. {why_paths_fail(carry)}"
            )
