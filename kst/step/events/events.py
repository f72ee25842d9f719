"""All events of an equation, as the one rule that takes the step in parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from kst.engine.control import only_where, where
from kst.model.code import ModelCode
from kst.model.roles import STOP
from kst.step.carry import Carry, Slot, Status
from kst.step.events.division import Division
from kst.step.events.event import BoundEvent
from kst.step.events.firing import Act, Firing
from kst.step.events.jumps import JUMPS, FromJumpToJump
from kst.step.events.substep import OPENING, TROUBLE, Opening
from kst.step.events.triggers import AtRate
from kst.step.rules import bridge
from kst.step.rules.rule import Reading, Rule, Sampler, Step
from kst.step.rules.walls import Walls
from kst.types import Reals


@dataclass(frozen=True)
class Events(Rule):
    events: tuple[BoundEvent, ...]  # in the order in which they act
    samplers: tuple[Sampler, ...]
    dates: tuple[tuple[float, ...], ...]  # of each event, and then of each sampler
    walls: Walls | None = None
    goes_by_jumps: bool = False  # if nothing changes between them
    wraps_step = True

    @property
    def reads(self) -> dict[str, Reading]:
        triggers = (event.trigger for event in self.events)
        return {x.units.role: x.reading for x in triggers if x.units.role}

    @property
    def stops_paths(self) -> bool:
        return any(event.then == STOP for event in self.events)

    @property
    def resets_the_state(self) -> bool:
        return any(event.resets for event in self.events)

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER if self.has_levels else math.inf

    @property
    def has_levels(self) -> bool:
        return any(event.trigger.is_level for event in self.events)

    @cached_property
    def calendar(self) -> Reals:
        """A row for each date: the time, and a flag for each who has it. The last never comes."""
        times = np.array([*sorted({date for dates in self.dates for date in dates}), math.inf])
        return np.column_stack([times, *(np.isin(times, dates) for dates in self.dates)])

    @property
    def has_dates(self) -> bool:
        return any(self.dates)

    @cached_property
    def at_rates(self) -> list[AtRate]:
        return [event.trigger for event in self.events if isinstance(event.trigger, AtRate)]

    @property
    def has_known_times(self) -> bool:
        """Whether a stretch can be aimed at some firings, in place of being cut at them."""
        return self.has_dates or bool(self.at_rates)

    @property
    def divides_steps(self) -> bool:
        goes_on = any(x.trigger.cuts_stretches and x.then != STOP for x in self.events)
        return goes_on or self.has_known_times

    @property
    def is_one_population(self) -> bool:
        """Whether all is one level of many units that go on, as for a network of neurons."""
        return len(self.events) == 1 and not (self.divides_steps or self.stops_paths)

    def slots(self, code: ModelCode) -> list[Slot]:
        dates = [Slot("dates_passed"), Slot("next_date", start=self.calendar[0, 0])]
        own = [*(dates if self.has_dates else []), *([] if self.only_stops else [TROUBLE])]
        own += [OPENING] if self.may_act_at_start else []
        own += [JUMPS] if self.goes_by_jumps else []
        return [*own, *(slot for event in self.events for slot in event.slots(code))]

    @property
    def only_stops(self) -> bool:
        stop_at_once = all(x.then == STOP and not x.trigger.may_wait for x in self.events)
        return stop_at_once and not self.divides_steps

    @property
    def may_act_at_start(self) -> bool:
        return self.has_dates or any(event.may_fire_at_start for event in self.events)

    def start(self, step: Step, carry: Carry) -> Carry:
        for event in self.events:
            carry = event.trigger.start(step, carry)
        return carry

    def opened(self, step: Step, carry: Carry, settle: Act) -> Carry:
        """After the events at the first time. A backend may ask again, which changes nothing."""
        if not self.may_act_at_start:
            return carry
        firing = Firing(self, step._replace(start=carry, dt=0.0, end=step.t), settle)
        is_running = carry.status == Status.RUNNING
        substep = firing.set_out(np.zeros(step.sde.m))
        substep = only_where(is_running & (carry[OPENING] > 0), firing.fire_at_start, substep)
        pauses = (substep.status == Status.RUNNING) & (carry[OPENING] == Opening.DUE_THEN_PAUSE)
        substep = where(pauses, substep.replace(status=Status.PAUSED), substep)
        return carry.updated_from(substep).having(OPENING, float(Opening.DONE))

    def around(self, step: Step, move: Act, settle: Act) -> tuple[Step, Carry]:
        """The step as far as the path went, and the carry there. `move` applies the scheme."""
        if self.goes_by_jumps:
            substep = FromJumpToJump(self, step, settle).take()
        else:
            substep = Division(self, step, settle, move).take()
        carry = step.start.updated_from(substep)
        if self.stops_paths:
            has_stopped = carry.status == Status.STOPPED
            travelled = where(has_stopped, substep.travelled, step.noise.dW)
            step = step._replace(end=where(has_stopped, substep.t, step.end), travelled=travelled)
        return step, carry


def events_among(rules: Sequence[Rule]) -> Events | None:
    return next((cast(Events, rule) for rule in rules if rule.wraps_step), None)
