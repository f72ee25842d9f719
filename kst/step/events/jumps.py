"""Take a step of an equation in which nothing changes between its jumps.

This is the next reaction method, in Anderson's form (2007): each unit uses up an exponential wait
at its rate, and the first to do so fires. It is exact, and no scheme is called.
"""

import math
from functools import partial
from typing import cast

import numpy as np

from kst.engine.control import all_finite, any_lane, only_where, repeat, unlikely, where
from kst.noise.streams import Stream
from kst.step.carry import Slot, Status
from kst.step.events.event import BoundEvent, Settle
from kst.step.events.firing import Firing
from kst.step.events.substep import SubStep, Trouble
from kst.types import Array, Flags

JUMPS = Slot("jumps")  # so far, and dates
IN_PAIRS = 64  # units. More are left to a loop.
SHORTEST_WAIT = 1e-100  # Rounding must not leave one at zero.
# After many jumps in a step, a path fails if its rates have become so high that it would take too
# many, both to end the step and to go on for as long again as it has.
MANY_JUMPS, TOO_MANY_JUMPS = 1e6, 1e11


class FromJumpToJump(Firing):
    """A substep's `aim` is the time that has passed in the step, which keeps all its digits."""

    def take(self) -> SubStep:
        def goes_on(substep: SubStep) -> bool:
            return any_lane(_moves(substep)) & self.step.is_wanted()

        first = self.set_out(np.zeros(self.step.sde.m)).replace(aim=0.0, is_aimed=1.0)
        first = first.replace(next_wait=self._wait(first[JUMPS] + 1))
        last = repeat(self._go_on, first, goes_on)
        return last.replace(travelled=self._noise_until(last)) if self.rule.stops_paths else last

    @property
    def _at_rates(self) -> list[BoundEvent]:
        return [event for event in self.rule.events if event.trigger.is_rate]

    @property
    def _has_others(self) -> bool:
        return self.rule.has_dates or self.rule.has_levels

    def _go_on(self, substep: SubStep) -> SubStep:
        """A path that is no longer `is_aimed` has ended the step, and this leaves it as it is."""
        substep = substep.replace(stretch=substep.stretch + 1)
        if self._has_others:
            substep = self._fire_the_others(substep)
        triggers, sde = self.rule.at_rates, self.step.sde
        rates = [sde.at_instant(x.units.role, substep.y, self.step.t) for x in triggers]
        speeds = [rate / substep[x.wait] for x, rate in zip(triggers, rates, strict=True)]
        highest = [_in_pairs(np.maximum, each) for each in speeds]
        speed, moves = _in_pairs(np.maximum, highest), _moves(substep)
        substep = self._unless_unsound(substep, rates, moves)
        moves = _moves(substep)

        left = where(moves, self._time_left(substep), 0.0)
        jumps = np.logical_and(moves, speed * left > 1)
        waits = unlikely(~jumps)  # As a branch, it does not hold up the next jump of a lone path.
        length, winning = where(waits, left, 1 / speed), where(waits, math.nan, speed)
        substep = self._waited(substep, length, moves, jumps)
        count, fresh = self.step.start[JUMPS] + substep.stretch, substep.next_wait
        substep = substep.having(JUMPS, where(substep.is_aimed > 0, count, substep[JUMPS]))
        substep = substep.replace(next_wait=self._wait(count + 1))
        for event, trigger, rate, own, top in zip(
            self._at_rates, triggers, rates, speeds, highest, strict=True
        ):
            fired = own >= winning
            wait = substep[trigger.wait] - rate * length + fired * fresh
            substep = substep.having(trigger.wait, where(wait > SHORTEST_WAIT, wait, SHORTEST_WAIT))
            substep = self._fire(event, fired, top >= winning, substep)
        return substep

    def _wait(self, count: float) -> float:
        """For the unit that fires in that pass. It is drawn a pass early, since that takes long."""
        owner = self.rule.at_rates[0].owner
        return self.step.streams.for_firing(Stream.WAITS, owner, count, 1)[0]

    def _time_left(self, substep: SubStep) -> float:
        """Until the end of the step, or a date before that."""
        step, end = self.step, self.step.dt
        if self.rule.has_dates:
            is_sooner = substep.next_date < step.end - step.sde.margin
            end = where(is_sooner, substep.next_date - step.t, end)
        return where(end > substep.aim, end - substep.aim, 0.0)

    def _waited(self, substep: SubStep, length: float, moves: bool, jumps: bool) -> SubStep:
        """The state has stood for so long, and running values take that in."""
        step, passed = self.step, substep.aim + length
        t = where(step.t + passed < step.end, step.t + passed, step.end)
        is_on_date = self.rule.has_dates and moves & (substep.next_date <= t + step.sde.margin)
        is_on_date = where(jumps, False, is_on_date)
        goes_on = jumps | is_on_date
        t = where(moves, where(goes_on, t, step.end), substep.t)
        part = step._replace(start=substep, t=substep.t, dt=length, end=t, stretch=substep.stretch)
        substep = substep.replace(
            t=t, aim=passed, is_aimed=1.0 * goes_on, is_on_date=1.0 * is_on_date
        )
        return only_where(moves, partial(cast(Settle, self.settle), part), substep)

    def _fire(self, event: BoundEvent, fired: Flags, is_any: bool, substep: SubStep) -> SubStep:
        substep, count = event.record(self.step, substep, fired)
        act = partial(event.act, self.step, cast(Settle, self.settle), fired, count)
        return only_where(is_any, act, substep)

    def _fire_the_others(self, substep: SubStep) -> SubStep:
        """The levels that the last jump has passed, and the events of a date."""
        now = self.step._replace(t=substep.t)
        for trigger in (x.trigger for x in self.rule.events if not x.trigger.is_rate):
            unmarked = substep.having(trigger.mark, np.zeros(trigger.units.count))
            substep = cast(SubStep, trigger.start(now, unmarked))  # which arms a level
        substep = self._with_what_is_due(substep)
        is_due = _moves(substep) & ((substep.is_due > 0) | (substep.is_on_date > 0))
        return only_where(is_due, self.fire_all, substep)

    def _unless_unsound(self, substep: SubStep, rates: list[Array], moves: bool) -> SubStep:
        total = _in_pairs(np.add, [_in_pairs(np.add, rate) for rate in rates])
        least = _in_pairs(np.minimum, [_in_pairs(np.minimum, rate) for rate in rates])
        is_sound = (least >= 0) & (total < math.inf)

        def judged(substep: SubStep) -> SubStep:
            is_endless = total * np.minimum(substep.aim, self._time_left(substep)) > TOO_MANY_JUMPS
            trouble = where(is_sound, 1.0 * Trouble.EXPLOSION, 1.0 * Trouble.BAD_RATE)
            trouble = where(all_finite(substep.y), trouble, substep.trouble)
            failed = substep.replace(status=Status.FAILED, trouble=trouble)
            return where(is_sound, where(is_endless, failed, substep), failed)

        is_in_doubt = where(is_sound, substep.stretch >= MANY_JUMPS, True)
        return only_where(moves & is_in_doubt, judged, substep)

    def _noise_until(self, substep: SubStep) -> Array:
        """It moves nothing, but may be saved. Up to a stop it is a Brownian bridge."""
        step, share = self.step, (substep.t - self.step.t) / self.step.dt
        normals = step.streams.normals(Stream.STRETCH_ENDS, 0, 0.0, step.sde.m)
        return share * step.noise.dW + (share * (step.end - substep.t)) ** 0.5 * normals


def _moves(substep: SubStep) -> bool:
    return (substep.status == Status.RUNNING) & (substep.is_aimed > 0)


def _in_pairs(ufunc: np.ufunc, values: list[float] | Array) -> float:
    """Their sum or extreme, by a short chain of operations. An extreme may overlook a NaN."""
    if len(values) > IN_PAIRS and not isinstance(values, list):
        return ufunc.reduce(values)
    if len(values) == 1:
        return values[0]
    middle = len(values) // 2
    a, b = _in_pairs(ufunc, values[:middle]), _in_pairs(ufunc, values[middle:])
    if ufunc is np.add:
        return a + b
    return where(a > b if ufunc is np.maximum else a < b, a, b)
