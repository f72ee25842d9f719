"""Take a step that events may divide.

The whole step is tried first, and mostly that is all. If a date or a Poisson firing lies within it,
the trial is dropped, and the path goes there in a shorter stretch, whose noise is a bridge. If a
level is crossed, the stretch is cut there. Then the events fire, and the rest of the step follows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import cast

import numpy as np

from kst.engine.control import (
    all_finite,
    array_of,
    look_up,
    only_where,
    raising_only_if,
    where,
    while_true,
)
from kst.equation.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot, Status
from kst.step.dice import word_of
from kst.step.events.crossing import Crossing
from kst.step.events.event import STOP, BoundEvent, Settle
from kst.step.events.journey import MOST_STRETCHES, TROUBLE, Journey, Trouble
from kst.step.events.precedence import Precedence
from kst.step.events.triggers import AtRate, OnLevel
from kst.step.rules import bridge
from kst.step.rules.rule import Rule, Sampler, Step
from kst.step.rules.walls import Walls
from kst.types import Array, Flags, Reals

Act = Callable[[Step, Carry], Carry]


@dataclass(frozen=True)
class Events(Rule):
    events: tuple[BoundEvent, ...]  # in the order in which they act
    samplers: tuple[Sampler, ...]
    dates: tuple[tuple[float, ...], ...]  # of each event, and then of each sampler
    walls: Walls | None = None

    @property
    def stops_paths(self) -> bool:
        return any(event.then == STOP for event in self.events)

    @property
    def moves_the_state(self) -> bool:
        return any(event.then not in ("", STOP) for event in self.events)

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER if self.has_levels else math.inf

    @property
    def has_levels(self) -> bool:
        return any(isinstance(event.trigger, OnLevel) for event in self.events)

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
        goes_on = any(type(x.trigger) is OnLevel and x.then != STOP for x in self.events)
        return goes_on or self.has_known_times

    def slots(self, code: ModelCode) -> list[Slot]:
        dates = [Slot("dates_passed"), Slot("next_date", start=self.calendar[0, 0])]
        own = [*(dates if self.has_dates else []), *([] if self.only_stop else [TROUBLE])]
        return [*own, *(slot for event in self.events for slot in event.slots(code))]

    @property
    def only_stop(self) -> bool:
        return not self.divides_steps and all(event.then == STOP for event in self.events)

    def start(self, step: Step, carry: Carry) -> Carry:
        for event in self.events:
            carry = event.trigger.start(step, carry)
        return carry

    def around(self, step: Step, move: Act, settle: Act) -> tuple[Step, Carry]:
        """The step as far as the path went, and the carry there. `move` applies the scheme."""
        division = _Division(self, step, move, settle)
        journey = division.attempt(step, division.set_out())
        if self.only_stop:
            journey = only_where(journey.is_due > 0, division.fire_once, journey)
        elif not self.divides_steps:  # so the events can fire at its end alone
            journey = division.fire_all(journey.replace(stretch=journey.stretch + 1))
        else:
            journey = while_true(division.is_under_way, division.go_on, journey)
        carry = Carry(**{name: vars(journey)[name] for name in vars(step.start)})
        if self.stops_paths:
            has_stopped = carry.status == Status.STOPPED
            travelled = where(has_stopped, journey.travelled, step.noise.dW)
            step = step._replace(end=where(has_stopped, journey.t, step.end), travelled=travelled)
        return step, carry


@dataclass
class _Division:
    rule: Events
    step: Step
    move: Act
    settle: Act

    def set_out(self) -> Journey:
        step, dW = self.step, self.step.noise.dW
        journey = Journey(
            **vars(step.start), stretch=0.0, t=step.t, aim=step.end, travelled=0 * dW, left=dW,
            is_due=0.0, is_on_date=0.0, is_aimed=0.0,
        )  # fmt: skip
        for note in (note for event in self.rule.events for note in event.trigger.notes()):
            journey = journey.having(note, np.zeros(note.shape))
        return journey

    def is_under_way(self, journey: Journey) -> bool:
        has_more = (journey.is_due > 0) | (journey.t < self.step.end)
        return has_more & (journey.status == Status.RUNNING)

    def go_on(self, journey: Journey) -> Journey:
        journey = journey.replace(stretch=journey.stretch + 1)
        journey = only_where(journey.is_due > 0, self.fire_all, journey)
        journey = only_where(self.is_under_way(journey), self._next_stretch, journey)
        is_endless = self.is_under_way(journey) & (journey.stretch >= MOST_STRETCHES)
        endless = journey.replace(status=Status.FAILED, trouble=Trouble.ENDLESS)
        return where(is_endless, endless, journey)

    # Moving

    def _next_stretch(self, journey: Journey) -> Journey:
        whole, t, end, dW = self.step, journey.t, journey.aim, journey.left
        if self.rule.has_dates:
            end = where(journey.next_date < end - whole.sde.margin, journey.next_date, end)
        dt, rest = end - t, whole.end - end
        if self.rule.has_known_times:  # Its share of the increments is a Brownian bridge's.
            word = word_of(Stream.STRETCH_ENDS, 0, journey.stretch)
            normals = whole.dice.roll(word, whole.dice.step, len(dW), is_exponential=False)
            share = where(rest > 0, dt / (dt + rest), 1.0)
            dW = share * dW + (share * rest) ** 0.5 * normals
        dt = where(dt > 1e-14 * whole.dt, dt, 1e-14 * whole.dt)  # a scheme may divide by it
        noise = whole.dice.noise_of(journey.stretch, dW, dt)
        stretch = whole._replace(
            start=journey, t=t, dt=dt, end=end, noise=noise, stretch=journey.stretch
        )
        return self.attempt(stretch, journey)

    def attempt(self, step: Step, journey: Journey) -> Journey:
        """Take a stretch, or learn that it must be shorter."""
        step = step._replace(sde=step.sde.within(step.t, step.dt), start=journey)
        moved = cast(Journey, self.move(step, journey))
        if not self.rule.has_known_times:
            return self._accept(step, moved)
        shorter = self._aimed_shorter(step, moved.y, journey)
        is_dropped = (shorter.aim < step.end) | (shorter.is_aimed > journey.is_aimed)
        accept = partial(self._accept, step, moved)
        return where(is_dropped, shorter, raising_only_if(where(is_dropped, False, True), accept))

    def _aimed_shorter(self, step: Step, y1: Array, journey: Journey) -> Journey:
        if fires := [np.any(x.fires_within(step, y1, journey)) for x in self.rule.at_rates]:
            needs_aim = reduce(np.logical_or, fires) & (journey.is_aimed == 0)
            journey = only_where(needs_aim, partial(self._aim, step, y1), journey)
        # The rates are then aimed afresh, from a trial that ends on the date.
        if self.rule.has_dates:
            is_sooner = journey.next_date < step.end - step.sde.margin
            to_the_date = self._without_aim(journey).replace(aim=journey.next_date)
            journey = where(is_sooner, to_the_date, journey)
        return journey

    def _aim(self, step: Step, y1: Array, journey: Journey) -> Journey:
        shares = [trigger.shares(step, y1, journey) for trigger in self.rule.at_rates]
        first = reduce(np.minimum, map(np.min, shares))
        for trigger, own in zip(self.rule.at_rates, shares, strict=True):
            journey = journey.having(trigger.aimed, 1.0 * (own == first))
        return journey.replace(aim=np.minimum(step.t + first * step.dt, step.end), is_aimed=1.0)

    def _without_aim(self, journey: Journey) -> Journey:
        for trigger in self.rule.at_rates:
            journey = journey.having(trigger.aimed, np.zeros(trigger.units.count))
        return journey.replace(aim=self.step.end, is_aimed=0.0)

    def _accept(self, step: Step, journey: Journey) -> Journey:
        events, dW = self.rule.events, step.noise.dW
        levels = [x.trigger for x in events if type(x.trigger) is OnLevel]
        precedence = Precedence(
            step, journey.y, levels, self.rule.walls.box if self.rule.walls else None
        )
        found = {
            level: [
                precedence.possible(level, unit, crossing)
                for unit, crossing in enumerate(level.crossings(step, journey.y))
            ]
            for level in levels
        }
        first = Crossing.at(1.0, journey.y, dW, 0 * journey.y).replace(happens=False)
        for crossing in (crossing for own in found.values() for crossing in own):
            is_later = first.happens & (crossing.fraction >= first.fraction)
            first = where(where(is_later, False, crossing.happens), crossing, first)
        t = where(first.happens, step.t + first.fraction * step.dt, step.end)
        part = step._replace(dt=where(first.happens, first.fraction * step.dt, step.dt), end=t)

        journey = where(first.happens, self._without_aim(journey), journey)
        journey = journey.replace(
            y=first.y, t=t, travelled=journey.travelled + first.dW, left=journey.left - first.dW,
            is_due=journey.is_aimed, aim=self.step.end, is_aimed=0.0,
        )  # fmt: skip
        for trigger in (event.trigger for event in events):
            cut = None
            if type(trigger) is OnLevel:
                own = [x.happens & (x.fraction == first.fraction) for x in found[trigger]]
                cut = cast(Flags, array_of(own))
                cut = cut | precedence.met_with(trigger, first) if precedence.has_rivals else cut
            journey = journey.having(trigger.done, np.zeros(trigger.units.count))
            journey = trigger.after_stretch(part, journey, cut)
        if self.rule.has_dates:
            is_on_date = journey.next_date <= t + step.sde.margin
            journey = where(is_on_date, journey.replace(is_due=1.0, is_on_date=1.0), journey)
        journey = cast(Journey, self.settle(part, journey))
        return where(all_finite(journey.y), journey, journey.replace(status=Status.FAILED))

    # Firing

    def _dated(self, journey: Journey) -> list[bool]:
        """For each event and each sampler, whether now is one of its dates."""
        if not self.rule.has_dates:
            return [False] * len(self.rule.dates)
        _, *flags = look_up(self.rule.calendar, journey.dates_passed)
        return [flag * journey.is_on_date > 0 for flag in flags]

    def fire_once(self, journey: Journey) -> Journey:
        step, settle = self.step._replace(stretch=journey.stretch), cast(Settle, self.settle)
        for event, is_dated in zip(self.rule.events, self._dated(journey), strict=False):
            journey = event.fire_if_due(step, settle, journey, is_dated)
        return journey

    def fire_all(self, journey: Journey) -> Journey:
        """Until nothing more fires at this time. That ends, since no unit fires twice."""

        def once_more(journey: Journey) -> Journey:
            journey = self.fire_once(journey)
            pairs = zip(self.rule.events, self._dated(journey), strict=False)
            firing = [np.any(event.firing(self.step, journey, dated)) for event, dated in pairs]
            return journey.replace(is_due=1.0 * reduce(np.logical_or, firing, np.False_))

        if not self.rule.has_dates:
            return while_true(lambda journey: journey.is_due > 0, once_more, journey)
        reached = journey.t
        journey = journey.replace(t=where(journey.is_on_date > 0, journey.next_date, reached))
        journey = while_true(lambda journey: journey.is_due > 0, once_more, journey)
        journey = self._pass_date(journey)
        return journey.replace(t=where(journey.status == Status.STOPPED, journey.t, reached))

    def _pass_date(self, journey: Journey) -> Journey:
        instant = self.step._replace(end=journey.t)
        flags = self._dated(journey)[len(self.rule.events) :]
        for sampler, is_dated in zip(self.rule.samplers, flags, strict=True):
            sample = cast(Callable[[Journey], Journey], partial(sampler.on_date, instant))
            journey = only_where(is_dated, sample, journey)
        passed = journey.dates_passed + journey.is_on_date
        next_date = look_up(self.rule.calendar[:, 0], passed)
        return journey.replace(dates_passed=passed, next_date=next_date, is_on_date=0.0)
