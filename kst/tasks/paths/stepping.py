"""Paths that are advanced at will: from break to break, with a check now and then."""

import math
from copy import copy
from dataclasses import replace

import numpy as np

from kst.choosing.checks.review import why_paths_fail
from kst.choosing.pilot.ahead import CheckedSteps
from kst.choosing.settle import with_cuts_named
from kst.choosing.survey.ahead import Outlook
from kst.engine.ir.graph import WrongTrace
from kst.errors import warn
from kst.model.fingerprint import identity_of
from kst.model.totals import rest_on_the_drift
from kst.model.watch import Watch
from kst.noise.grid import ALIKE, spare_share
from kst.runtime.job import Job
from kst.runtime.rules import may_have_totals, with_walls_anew
from kst.runtime.run import Run
from kst.runtime.select import backend_for
from kst.step.carry import Status
from kst.types import Array, Parameters

CHECKS_APART = 8  # as a factor of the steps taken
CHANGES_APART = 16  # of the parameters, between two looks at where they have taken the states
CHANGED = (
    ". What a function reads is fixed when it is traced, so pass what changes in `params`. Or pass "
    'backend="python", with a scheme that takes no derivatives.'
)


class FunctionChanged(WrongTrace, ValueError):
    """Since it was traced."""


class Stepping:
    """`dt` may be infinite. Unless the steps are kst's own, a leg is then one step."""

    def __init__(self, run: Run, dt: float, owns_its_steps: bool):
        self.run, self._dt, self._outlook = run, dt, Outlook(dt)
        self.checked = CheckedSteps(dt, run.t) if owns_its_steps else None
        self._next_check, self._is_warned, self._watches_totals = 1, False, False
        self._changes = 0
        self._watch_the_functions()

    def _watch_the_functions(self) -> None:
        functions = self.run.job.model.functions.values()
        self._watch = Watch(x.call.function for x in functions if x.traced)

    def __getstate__(self) -> dict[str, object]:
        own = {name: copy(vars(self)[name]) for name in ("run", "_outlook", "checked")}
        return vars(self) | own | {"_watch": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._watch_the_functions()

    def change(self, params: Parameters) -> None:
        is_traced_anew = self.run.set_params(params)
        moves_breaks = not self._outlook.timing.isdisjoint(params)
        if is_traced_anew or moves_breaks:
            self._outlook.forget(is_likely_again=moves_breaks)
        if is_traced_anew or self._watches_totals:
            self._mind_totals(self.run.job)
        if self.checked:
            self.checked.heed_params(params, self.run)
            self._changes += 1
            if not self._changes % CHANGES_APART:
                self.checked.heed_states(self.run)

    def set_states(self, y: Array) -> None:
        self.run.set_states(y)
        if self.checked:
            self.checked.heed_states(self.run)

    def _mind_totals(self, job: Job) -> None:
        """A parameter may decide whether the equation conserves one."""
        if (rules := with_walls_anew(job)) != job.rules:
            self.run.go_on_as(replace(job, rules=rules))
        start = job.model.start
        self._watches_totals = may_have_totals(job.model) and rest_on_the_drift(
            job.model, start.y, start.params
        )

    def advance(self, t: float) -> None:
        run, outlook, checked, ended = self.run, self._outlook, self.checked, 0
        if self._watch.has_changed():
            self._compare_with_a_new_trace()
        if run.steps >= self._next_check:
            self._check_traces()
            self._next_check = CHECKS_APART * run.steps
        if checked and (t > checked.until or t - run.t > checked.longest_leg):
            self._look_ahead(checked, t)
        elif not checked and self._dt == math.inf:
            outlook.use(t - run.t, 1)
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

    def _look_ahead(self, checked: CheckedSteps, t: float) -> None:
        choice, job = checked.look_ahead(self.run, t), self.run.job
        if choice and choice.method.scheme_choice != job.method.scheme_choice:
            other = replace(job, method=choice.method)
            backend = backend_for(other)
            backend.rehearse()
            self.run.go_on_as(with_cuts_named(other, backend))
        self._outlook.use(
            min(checked.longest, t - self.run.t if choice is None else math.inf), checked.fewest
        )

    def _check_traces(self) -> None:
        try:
            self.run.check_traces()
        except WrongTrace as error:
            self._go_on_untraced(error)

    def _compare_with_a_new_trace(self) -> None:
        old = self.run.job.model
        new = old.started_otherwise(old.start)
        for role, function in old.functions.items():
            if function.traced and identity_of(function.traced) != identity_of(
                new.functions[role].traced
            ):
                self._go_on_untraced(WrongTrace(f"something that `{role}` reads has been changed"))
                break
        self._watch_the_functions()

    def _go_on_untraced(self, error: WrongTrace) -> None:
        job = self.run.job
        if job.backend != "python" or job.method.scheme.needs_derivatives:
            raise FunctionChanged(error.reason, CHANGED) from None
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
