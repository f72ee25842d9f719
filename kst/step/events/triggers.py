"""What makes an event fire: a level, a date or a rate. Each has an array of units.

A trigger keeps its values in slots of the substep, with a number for each unit.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, TypeVar

import numpy as np

from kst.engine.control import only_at, only_where, unlikely, where, with_branches
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot, Status
from kst.step.events.crossing import Crossing, Level, find_crossing, onto_the_wall
from kst.step.events.substep import SubStep, Trouble
from kst.step.events.timing import at_a_drawn_time, drawn_ratios
from kst.step.random_streams import ManyExponentials
from kst.step.rules import bridge
from kst.step.rules.rule import Reading, Step
from kst.step.rules.units import Units
from kst.types import Array, Flags

C = TypeVar("C", bound=Carry)
# Marks of a unit: the stretch has brought it to fire, an event has, or it has fired at this time
DUE, PUSHED, DONE = 1.0, 2.0, -1.0
NEWTON_STEPS = 3  # that bring one of many units onto its wall


@dataclass(frozen=True)
class Trigger:
    """By itself it fires on its dates, if its function, should it have one, is at most zero."""

    owner: int
    units: Units
    reading: ClassVar[Reading] = Reading.ON_DATES

    @property
    def is_level(self) -> bool:
        return self.reading is Reading.BY_HEIGHT

    @property
    def is_rate(self) -> bool:
        return self.reading is Reading.BY_INTEGRAL

    @property
    def cuts_stretches(self) -> bool:
        """At its `crossings`."""
        return False

    @property
    def may_wait(self) -> bool:
        """At or below zero, without firing."""
        return False

    def crossings(self, step: Step, y1: Array) -> list[Crossing]:
        """For each unit, where the stretch is to be cut if it fires."""
        return []

    def slot(self, name: str) -> Slot:
        return Slot(f"{name} {self.owner}", shape=(self.units.count,))

    @cached_property
    def mark(self) -> Slot:
        return self.slot("mark")

    def due(self, substep: Carry) -> Flags:
        return substep[self.mark] == DUE

    def slots(self) -> list[Slot]:
        return []

    def start(self, step: Step, carry: Carry) -> Carry:
        return carry

    def notes(self) -> list[Slot]:
        """The slots that it needs only within a step. They start at zero."""
        return [self.mark]

    def after_stretch(self, step: Step, substep: SubStep, cut: Flags | None) -> SubStep:
        """`cut` marks the unit whose crossing ended the stretch."""
        return substep

    def candidates(self, step: Step, substep: SubStep, is_on_date: bool) -> Flags:
        if not self.units.role:
            return np.ones(1, bool) & is_on_date
        return (step.sde.at_instant(self.units.role, substep.y, substep.t) <= 0) & is_on_date

    def lag(self, step: Step, substep: SubStep, fired: Flags) -> Array | None:
        """How far the state has moved since the units fired, if the stretch was not cut then."""
        return None

    def times(self, substep: SubStep) -> Array:
        return substep.t + np.zeros(self.units.count)

    def after_firing(self, step: Step, substep: SubStep, fired: Flags, count: float) -> SubStep:
        """`step.start` is the carry before `then`, and `count` the number of all firings so far."""
        return substep


@dataclass(frozen=True)
class OnLevel(Trigger):
    """A unit is armed once its function has been above zero."""

    stops: bool
    resets: bool  # whether it has a function for `then`
    at_start: bool | None  # as in `Event`
    reading = Reading.BY_HEIGHT

    @property
    def cuts_stretches(self) -> bool:
        return True

    @property
    def may_wait(self) -> bool:
        return not self.stops or self.at_start is False

    @property
    def may_fire_at_start(self) -> bool:
        """One that stops the path needs no care there, since the first step finds it."""
        return not self.stops and (self.resets if self.at_start is None else self.at_start)

    @cached_property
    def armed(self) -> Slot:
        return self.slot("armed")

    def slots(self) -> list[Slot]:
        return [self.armed] if self.may_wait else []

    def is_armed(self, substep: Carry) -> Flags:
        return substep[self.armed] > 0 if self.may_wait else np.ones(self.units.count, bool)

    def _arm(self, carry: C, is_armed: Flags) -> C:
        return carry.having(self.armed, 1.0 * is_armed) if self.may_wait else carry

    def arm_too(self, carry: C, units: Flags) -> C:
        return self._arm(carry, self.is_armed(carry) | units)

    def _heights(self, step: Step, y: Array, t: float) -> Array:
        return step.sde.at_instant(self.units.role, y, t)

    def start(self, step: Step, carry: Carry) -> Carry:
        return self.arm_too(carry, self._heights(step, carry.y, step.t) > 0)

    def crossings(self, step: Step, y1: Array) -> list[Crossing]:
        found, substep = [], step.start
        for unit in range(self.units.count):
            level = Level(step.sde, self.units.role, unit)
            draw = partial(self._exponential, step, unit)
            crossing = with_branches(find_crossing, step, y1, level, draw)
            crossing = crossing.replace(happens=crossing.happens & self.is_armed(substep)[unit])
            lands = crossing.happens & (substep.status == Status.RUNNING)
            if self.stops:
                timed = partial(at_a_drawn_time, y1, level, step)
                found.append(only_where(lands & (crossing.fraction > 0), timed, crossing))
            else:
                found.append(only_where(lands, partial(onto_the_wall, step, level), crossing))
        return found

    def _exponential(self, step: Step, unit: int) -> float:
        return step.streams.exponentials(Stream.CROSSINGS, self.owner, step.stretch, unit + 1)[unit]

    def as_fired(self, step: Step, substep: SubStep, y: Array) -> Array:
        """A state at the end of the stretch, with the units that will be reset on their walls."""
        return y

    def reaches(self, step: Step, substep: SubStep) -> list[tuple[Array, Array]]:
        """Of many units: `bridge.reach` for each state in the last stretch, and the way there."""
        return []

    def after_stretch(self, step: Step, substep: SubStep, cut: Flags | None) -> SubStep:
        assert cut is not None
        if self.may_wait:
            substep = self.arm_too(substep, self._heights(step, substep.y, substep.t) > 0)
        return self._with_crossed(substep, cut)

    def _with_crossed(self, substep: SubStep, crossed: Flags) -> SubStep:
        is_due = where(np.any(crossed), 1.0, substep.is_due)
        return substep.having(self.mark, DUE * crossed).replace(is_due=is_due)

    def candidates(self, step: Step, substep: SubStep, is_on_date: bool) -> Flags:
        is_below = self.is_armed(substep) & (self._heights(step, substep.y, substep.t) <= 0)
        return is_below | self.due(substep)

    def after_firing(self, step: Step, substep: SubStep, fired: Flags, count: float) -> SubStep:
        """A unit that `then` has left on its wall stays unarmed, whichever way that was rounded."""
        before, now = (self._heights(step, x.y, substep.t) for x in (step.start, substep))
        is_above = now > where(fired, np.maximum(before, 0), np.zeros(len(before)))
        return self._arm(substep, is_above | (self.is_armed(substep) & ~fired))


@dataclass(frozen=True)
class OnLevelTogether(OnLevel):
    """Many units, which fire together at the end of the stretch in which they crossed.

    If each has a state of its own, it is put back on its wall for `then`, and afterwards keeps the
    move that it has made since. If they stop the path, the first of them cuts the stretch.
    """

    @cached_property
    def ago(self) -> Slot:
        return self.slot("ago")

    def notes(self) -> list[Slot]:
        return [*super().notes(), self.ago]

    @property
    def cuts_stretches(self) -> bool:
        return self.stops

    def _bridges(self, step: Step, y1: Array, t1: float) -> tuple[Array, Array, Array]:
        """The height of each unit at both ends of the stretch, and its variance over that."""
        sde, units, y0 = step.sde, self.units, step.start.y
        before, after = sde.values(units.role, y0, step.t), sde.values(units.role, y1, t1)
        if units.states:
            variances = units.variances(sde, y0, step.t, units.slopes(sde, y0, step.t))
        else:
            variances = units.variances_by_groups(sde, y0, step.t)
        return before, after, step.dt * variances

    def _touched(self, step: Step, before: Array, after: Array, variances: Array) -> Flags:
        # More units than noises move together, so that a path passes the nearer levels first.
        count = 1 if self.units.groups and len(before) > step.sde.m else len(before)
        uniforms = partial(step.streams.uniforms, Stream.CROSSINGS, self.owner, step.stretch)
        draws = ManyExponentials(uniforms, count)
        product, scale = np.maximum(before, 0) * after, variances / 2

        def by_its_draw() -> Flags:
            return (product <= 0) | (product < scale * draws.each())

        is_far = product > scale * draws.largest
        return only_at(~is_far, by_its_draw, np.zeros(len(before), bool))

    def crossings(self, step: Step, y1: Array) -> list[Crossing]:
        """That of the first unit alone."""
        before, after, variances = self._bridges(step, y1, step.t + step.dt)
        touched, y0 = self._touched(step, before, after, variances), step.start.y
        touched = touched & self.is_armed(step.start)

        def at_the_first(crossing: Crossing) -> Crossing:
            ratios = drawn_ratios(step, np.abs(after) / before, variances / before**2)
            shares = where(before > 0, 1 / (1 + ratios), np.zeros(len(before)))
            fractions = where(touched, shares, np.ones(len(before)))
            fraction = np.min(fractions)
            y, t = y0 + fraction * (y1 - y0), step.t + fraction * step.dt
            is_first = touched & (fractions == fraction) & (before > 0)
            if self.units.states:
                is_early = (self._heights(step, y, t) < 0) & (before > 0) & ~is_first
                # Those are still short of their walls, so they are mirrored back.
                y = y - 2 * self._beyond_the_walls(step, y, t, is_early)
                for _ in range(NEWTON_STEPS):
                    y = y - self._beyond_the_walls(step, y, t, is_first)
            else:
                rise = self.units.rise(step.sde, y, t, is_first)
                for _ in range(NEWTON_STEPS):
                    y = y - rise * np.sum(is_first * self._heights(step, y, t))
            found = Crossing.at(fraction, y, fraction * step.noise.dW, y1 - y0)
            return crossing.replace(**vars(found))

        none = Crossing.at(1.0, y1, step.noise.dW, y1 - y0).replace(happens=False)
        return [only_where(np.any(touched), at_the_first, none)]

    def after_stretch(self, step: Step, substep: SubStep, cut: Flags | None) -> SubStep:
        before, after, variances = self._bridges(step, substep.y, substep.t)
        if cut is not None:
            left = where(before > 0, after / before, np.zeros(len(before)))
            left = where(self.is_armed(substep), left, np.full(len(before), np.inf))
            crossed = cut[0] & (left <= np.maximum(np.min(left), 0))
            return self._with_crossed(self.arm_too(substep, after > 0), crossed)
        crossed = self._touched(step, before, after, variances) & self.is_armed(substep)
        share_left = where(before > 0, np.abs(after) / (before + np.abs(after)), 1 + 0 * before)
        substep = substep.having(
            self.ago, where(unlikely(crossed), share_left * step.dt, 0 * before)
        )
        return self._with_crossed(self.arm_too(substep, after > 0), crossed)

    def _beyond_the_walls(self, step: Step, y: Array, t: float, chosen: Flags) -> Array:
        heights, slopes = self._heights(step, y, t), self.units.slopes(step.sde, y, t)
        return self.units.move_for(heights, slopes, chosen, step.sde.n)

    def lag(self, step: Step, substep: SubStep, fired: Flags) -> Array | None:
        if not self.units.states:
            return None
        return self._beyond_the_walls(step, substep.y, substep.t, self.due(substep))

    def as_fired(self, step: Step, substep: SubStep, y: Array) -> Array:
        lag = self.lag(step, substep, self.due(substep)) if self.resets else None
        return y if lag is None else y - lag

    def reaches(self, step: Step, substep: SubStep) -> list[tuple[Array, Array]]:
        sde, units = step.sde, self.units
        if not units.states:
            return []
        slopes = units.slopes(sde, step.start.y, step.t)
        reach = bridge.reach(*self._bridges(step, substep.y, substep.t))
        once_crossed = np.full(units.count, 0.0 if self.resets or self.stops else np.inf)
        reach = where(self.due(substep), once_crossed, reach)
        reach = where(self.is_armed(step.start), reach, np.full(units.count, np.inf))
        return [(units.by_state(reach, sde.n, np.inf), units.by_state(-slopes, sde.n, 0.0))]

    def times(self, substep: SubStep) -> Array:
        return substep.t - substep[self.ago] * self.due(substep)


@dataclass(frozen=True)
class AtRate(Trigger):
    """The random time change: a unit fires when its summed rate has used up an exponential wait."""

    reading = Reading.BY_INTEGRAL

    @cached_property
    def wait(self) -> Slot:
        return self.slot("wait")

    def slots(self) -> list[Slot]:
        return [self.wait]

    def start(self, step: Step, carry: Carry) -> Carry:
        waits = step.streams.for_firing(Stream.WAITS, self.owner, 0.0, self.units.count)
        return carry.having(self.wait, waits)

    def _rates(self, step: Step, y1: Array) -> tuple[Array, Array]:
        rates = partial(step.sde.values, self.units.role)
        return rates(step.start.y, step.t), rates(y1, step.t + step.dt)

    def fires_within(self, step: Step, y1: Array, substep: SubStep) -> Flags:
        first, last = self._rates(step, y1)
        total = (first + np.maximum(last, 0)) * (step.dt / 2)
        return (substep[self.wait] < total) & (first >= 0) & (total < math.inf)

    def shares(self, step: Step, y1: Array, substep: SubStep) -> Array:
        """Of the stretch, after which each unit fires. The rate is taken to change evenly."""
        first, last = self._rates(step, y1)
        last, wait = np.maximum(last, 0), substep[self.wait] / step.dt
        root = np.sqrt(np.maximum(first * first + 2 * (last - first) * wait, 0))
        share = where(wait > 0, 2 * wait / (first + root), 0 * wait)
        return where(self.fires_within(step, y1, substep), share, 2 + 0 * wait)

    def after_stretch(self, step: Step, substep: SubStep, cut: Flags | None) -> SubStep:
        first, last = self._rates(step, substep.y)
        wait = np.maximum(substep[self.wait] - (first + last) * (step.dt / 2), 0)
        is_sound = np.all((np.minimum(first, last) >= 0) & (first + last < math.inf))
        is_bad = ~is_sound & np.all(np.isfinite(substep.y))
        failed = substep.replace(status=Status.FAILED, trouble=Trouble.BAD_RATE)
        return where(is_bad, failed, substep).having(self.wait, wait)

    def candidates(self, step: Step, substep: SubStep, is_on_date: bool) -> Flags:
        return self.due(substep)

    def after_firing(self, step: Step, substep: SubStep, fired: Flags, count: float) -> SubStep:
        [fresh] = step.streams.for_firing(Stream.WAITS, self.owner, count, 1)
        wait = where(fired, fresh, substep[self.wait])
        return substep.having(self.wait, wait)
