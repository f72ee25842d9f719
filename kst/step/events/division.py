"""Take a step that events may divide.

The whole step is tried first, and mostly that is all. If a date or a Poisson firing lies within it,
the trial is dropped, and the path goes there in a shorter stretch, whose noise is a bridge. If a
level is crossed, the stretch is cut there. Then the events fire, and the rest of the step follows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import cast

import numpy as np

from kst.engine.control import (
    all_finite,
    array_of,
    in_some_lane,
    look_up,
    only_where,
    raising_only_if,
    where,
    while_true,
)
from kst.model.code import ModelCode
from kst.model.roles import STOP
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot, Status
from kst.step.events.crossing import Crossing
from kst.step.events.event import BoundEvent, Settle
from kst.step.events.precedence import Precedence
from kst.step.events.substep import MOST_STRETCHES, OPENING, TROUBLE, Opening, SubStep, Trouble
from kst.step.events.triggers import DUE, AtRate, OnLevel
from kst.step.rules import bridge
from kst.step.rules.rule import Reading, Rule, Sampler, Step
from kst.step.rules.walls import Walls
from kst.types import Array, Flags, Reals

Act = Callable[[Step, Carry], Carry]


@dataclass(frozen=True)
class Events(Rule):
    events: tuple[BoundEvent, ...]  # in the order in which they act
    samplers: tuple[Sampler, ...]
    dates: tuple[tuple[float, ...], ...]  # of each event, and then of each sampler
    walls: Walls | None = None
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

    def opened(self, step: Step, carry: Carry, move: Act, settle: Act) -> Carry:
        """After the events at the first time. A backend may ask again, which changes nothing."""
        if not self.may_act_at_start:
            return carry
        division = _Division(self, step._replace(start=carry, dt=0.0, end=step.t), move, settle)
        is_running = carry.status == Status.RUNNING
        substep = division.set_out(np.zeros(step.sde.m))
        substep = only_where(is_running & (carry[OPENING] > 0), division.fire_at_start, substep)
        pauses = (substep.status == Status.RUNNING) & (carry[OPENING] == Opening.DUE_THEN_PAUSE)
        substep = where(pauses, substep.replace(status=Status.PAUSED), substep)
        return carry.updated_from(substep).having(OPENING, float(Opening.DONE))

    def around(self, step: Step, move: Act, settle: Act) -> tuple[Step, Carry]:
        """The step as far as the path went, and the carry there. `move` applies the scheme."""
        division = _Division(self, step, move, settle)
        substep = division.attempt(step, division.set_out(step.noise.dW))
        if self.only_stops:
            substep = only_where(substep.is_due > 0, division.fire_once, substep)
        elif not self.divides_steps:  # so the events can fire at its end alone
            substep = division.fire_all(substep.replace(stretch=substep.stretch + 1))
        else:
            substep = while_true(division.is_under_way, division.go_on, substep)
        carry = step.start.updated_from(substep)
        if self.stops_paths:
            has_stopped = carry.status == Status.STOPPED
            travelled = where(has_stopped, substep.travelled, step.noise.dW)
            step = step._replace(end=where(has_stopped, substep.t, step.end), travelled=travelled)
        return step, carry


def events_among(rules: Sequence[Rule]) -> Events | None:
    return next((cast(Events, rule) for rule in rules if rule.wraps_step), None)


@dataclass
class _Division:
    rule: Events
    step: Step
    move: Act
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

    def is_under_way(self, substep: SubStep) -> bool:
        has_more = (substep.is_due > 0) | (substep.t < self.step.end)
        return has_more & (substep.status == Status.RUNNING)

    def go_on(self, substep: SubStep) -> SubStep:
        substep = substep.replace(stretch=substep.stretch + 1)
        substep = only_where(substep.is_due > 0, self.fire_all, substep)
        substep = only_where(self.is_under_way(substep), self._next_stretch, substep)
        is_endless = self.is_under_way(substep) & (substep.stretch >= MOST_STRETCHES)
        endless = substep.replace(status=Status.FAILED, trouble=Trouble.ENDLESS)
        return where(is_endless, endless, substep)

    # Moving

    def _next_stretch(self, substep: SubStep) -> SubStep:
        whole, t, end, dW = self.step, substep.t, substep.aim, substep.left
        if self.rule.has_dates:
            end = where(substep.next_date < end - whole.sde.margin, substep.next_date, end)
        dt, rest = end - t, whole.end - end
        if self.rule.has_known_times:  # Its share of the increments is a Brownian bridge's.
            normals = whole.streams.normals(Stream.STRETCH_ENDS, 0, substep.stretch, len(dW))
            share = where(rest > 0, dt / (dt + rest), 1.0)
            dW = share * dW + (share * rest) ** 0.5 * normals
        dt = where(dt > 1e-14 * whole.dt, dt, 1e-14 * whole.dt)  # a scheme may divide by it
        noise = whole.streams.noise_of(substep.stretch, dW, dt)
        stretch = whole._replace(
            start=substep, t=t, dt=dt, end=end, noise=noise, stretch=substep.stretch
        )
        return self.attempt(stretch, substep)

    def attempt(self, step: Step, substep: SubStep) -> SubStep:
        """Take a stretch, or learn that it must be shorter."""
        step = step._replace(sde=step.sde.within(step.t, step.dt), start=substep)
        moved = cast(SubStep, self.move(step, substep))
        if not self.rule.has_known_times:
            return self._accept(step, moved)
        shorter = self._aimed_shorter(step, moved.y, substep)
        is_dropped = (shorter.aim < step.end) | (shorter.is_aimed > substep.is_aimed)
        accept = partial(self._accept, step, moved)
        return where(is_dropped, shorter, raising_only_if(where(is_dropped, False, True), accept))

    def _aimed_shorter(self, step: Step, y1: Array, substep: SubStep) -> SubStep:
        if fires := [np.any(x.fires_within(step, y1, substep)) for x in self.rule.at_rates]:
            needs_aim = reduce(np.logical_or, fires) & (substep.is_aimed == 0)
            substep = only_where(needs_aim, partial(self._aim, step, y1), substep)
        # The rates are then aimed afresh, from a trial that ends on the date.
        if self.rule.has_dates:
            is_sooner = substep.next_date < step.end - step.sde.margin
            to_the_date = self._without_aim(substep).replace(aim=substep.next_date)
            substep = where(is_sooner, to_the_date, substep)
        return substep

    def _aim(self, step: Step, y1: Array, substep: SubStep) -> SubStep:
        shares = [trigger.shares(step, y1, substep) for trigger in self.rule.at_rates]
        first = reduce(np.minimum, map(np.min, shares))
        for trigger, own in zip(self.rule.at_rates, shares, strict=True):
            substep = substep.having(trigger.mark, DUE * (own == first))
        return substep.replace(aim=np.minimum(step.t + first * step.dt, step.end), is_aimed=1.0)

    def _without_aim(self, substep: SubStep) -> SubStep:
        for trigger in self.rule.at_rates:
            substep = substep.having(trigger.mark, np.zeros(trigger.units.count))
        return substep.replace(aim=self.step.end, is_aimed=0.0)

    def _accept(self, step: Step, substep: SubStep) -> SubStep:
        events, dW = self.rule.events, step.noise.dW
        cutting = [cast(OnLevel, x.trigger) for x in events if x.trigger.cuts_stretches]
        levels, walls = [x for x in cutting if not x.units.are_many], self.rule.walls
        precedence = Precedence(step, substep.y, levels, walls.box if walls else None)
        found = {level: level.crossings(step, substep.y) for level in cutting}
        for level in levels:
            found[level] = [precedence.possible(level, *each) for each in enumerate(found[level])]
        first = Crossing.at(1.0, substep.y, dW, 0 * substep.y).replace(happens=False)
        for crossing in (crossing for own in found.values() for crossing in own):
            is_later = first.happens & (crossing.rank >= first.rank)
            first = where(where(is_later, False, crossing.happens), crossing, first)
        t = where(first.happens, step.t + first.fraction * step.dt, step.end)
        part = step._replace(dt=where(first.happens, first.fraction * step.dt, step.dt), end=t)

        substep = where(first.happens, self._without_aim(substep), substep)
        substep = substep.replace(
            y=first.y, t=t, travelled=substep.travelled + first.dW, left=substep.left - first.dW,
            is_due=substep.is_aimed, aim=self.step.end, is_aimed=0.0,
        )  # fmt: skip
        for trigger in (event.trigger for event in events):
            cut = None
            if trigger.cuts_stretches:
                level = cast(OnLevel, trigger)
                cut = cast(
                    Flags, array_of([x.happens & (x.rank == first.rank) for x in found[level]])
                )
                if precedence.has_rivals and level in levels:
                    cut = cut | precedence.met_with(level, first)
            substep = substep.having(trigger.mark, DUE * trigger.due(substep))
            substep = trigger.after_stretch(part, substep, cut)
        if self.rule.has_dates:
            is_on_date = substep.next_date <= t + step.sde.margin
            substep = where(is_on_date, substep.replace(is_due=1.0, is_on_date=1.0), substep)
        substep = cast(SubStep, self.settle(part, substep))
        return where(all_finite(substep.y), substep, substep.replace(status=Status.FAILED))

    # Firing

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
        fired = event.trigger.due(substep) & in_some_lane(substep.status == Status.RUNNING)
        return event.fire(step, cast(Settle, self.settle), fired, substep)

    def _with_what_is_due(self, substep: SubStep) -> SubStep:
        pairs = zip(self.rule.events, self._dated(substep), strict=False)
        firing = [event.firing(self.step, substep, dated) for event, dated in pairs]
        if self.rule.is_one_population:
            mark = self.rule.events[0].trigger.mark
            substep = substep.having(mark, where(firing[0], DUE, substep[mark]))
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
