"""Fire the events that are due at one time, in their order, until none is left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, cast

import numpy as np

from kst.engine.control import in_some_lane, look_up, only_where, where, while_true
from kst.step.carry import Carry, Status
from kst.step.events.event import Settle
from kst.step.events.substep import SubStep
from kst.step.events.triggers import PUSHED
from kst.step.rules.rule import Step
from kst.types import Array

if TYPE_CHECKING:
    from kst.step.events.events import Events

Act = Callable[[Step, Carry], Carry]


@dataclass
class Firing:
    """Within one step. `settle` applies the rules that follow any move of the state."""

    rule: Events
    step: Step
    settle: Act

    def set_out(self, dW: Array) -> SubStep:
        step = self.step
        substep = SubStep(
            **vars(step.start), stretch=0.0, t=step.t, aim=step.end, travelled=0 * dW, left=dW,
            is_due=0.0, is_on_date=0.0, is_aimed=0.0,
        )  # fmt: skip
        for note in (note for event in self.rule.events for note in event.trigger.notes()):
            substep = substep.having(note, np.zeros(note.shape))
        return substep

    def _dated(self, substep: SubStep) -> list[bool]:
        """For each event and each sampler, whether now is one of its dates."""
        if not self.rule.has_dates:
            return [False] * len(self.rule.dates)
        _, *flags = look_up(self.rule.calendar, substep.dates_passed)
        return [flag * substep.is_on_date > 0 for flag in flags]

    def fire_at_start(self, substep: SubStep) -> SubStep:
        for event in (event for event in self.rule.events if event.may_fire_at_start):
            substep = event.armed_at_start(self.step, substep)
        if self.rule.has_dates:
            is_on_date = substep.next_date <= self.step.t + self.step.sde.margin
            substep = where(is_on_date, substep.replace(is_on_date=1.0), substep)
        substep = self.fire_all(self._with_what_is_due(substep))
        return cast(SubStep, self.rule.start(self.step, substep))  # which arms what has been lifted

    def fire_once(self, substep: SubStep) -> SubStep:
        step, settle = self.step._replace(stretch=substep.stretch), cast(Settle, self.settle)
        for event, is_dated in zip(self.rule.events, self._dated(substep), strict=False):
            substep = event.fire_if_due(step, settle, substep, is_dated)
        return substep

    def _fire_the_marked(self, substep: SubStep) -> SubStep:
        """Nothing else can change which units are due, so they need not be sought again."""
        step, [event] = self.step._replace(stretch=substep.stretch), self.rule.events
        fired = (substep[event.trigger.mark] > 0) & in_some_lane(substep.status == Status.RUNNING)
        return event.fire(step, cast(Settle, self.settle), fired, substep)

    def _with_what_is_due(self, substep: SubStep) -> SubStep:
        pairs = zip(self.rule.events, self._dated(substep), strict=False)
        firing = [event.firing(self.step, substep, dated) for event, dated in pairs]
        if self.rule.is_one_population:
            mark = self.rule.events[0].trigger.mark
            substep = substep.having(mark, where(firing[0], PUSHED, substep[mark]))
        return substep.replace(is_due=1.0 * reduce(np.logical_or, map(np.any, firing), np.False_))

    def fire_all(self, substep: SubStep) -> SubStep:
        """Until nothing more fires at this time. That ends, since no unit fires twice."""

        def once_more(substep: SubStep) -> SubStep:
            fire = self._fire_the_marked if self.rule.is_one_population else self.fire_once
            return self._with_what_is_due(fire(substep))

        def is_due(substep: SubStep) -> bool:
            return (substep.is_due > 0) & (substep.status == Status.RUNNING)

        if not self.rule.has_dates:
            return while_true(is_due, once_more, substep)
        reached = substep.t
        substep = substep.replace(t=where(substep.is_on_date > 0, substep.next_date, reached))
        substep = while_true(is_due, once_more, substep)
        substep = self._pass_date(substep)
        return substep.replace(t=where(substep.status == Status.STOPPED, substep.t, reached))

    def _pass_date(self, substep: SubStep) -> SubStep:
        instant = self.step._replace(end=substep.t)
        flags = self._dated(substep)[len(self.rule.events) :]
        for sampler, is_dated in zip(self.rule.samplers, flags, strict=True):
            sample = cast(Callable[[SubStep], SubStep], partial(sampler.on_date, instant))
            substep = only_where(is_dated, sample, substep)
        passed = substep.dates_passed + substep.is_on_date
        next_date = look_up(self.rule.calendar[:, 0], passed)
        return substep.replace(dates_passed=passed, next_date=next_date, is_on_date=0.0)
