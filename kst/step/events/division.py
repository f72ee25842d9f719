"""Take a step that events may divide.

The whole step is tried first, and mostly that is all. If a date or a Poisson firing lies within it,
the trial is dropped, and the path goes there in a shorter stretch, whose noise is a bridge. If a
level is crossed, the stretch is cut there. Then the events fire, and the rest of the step follows.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import cast

import numpy as np

from kst.engine.control import (
    all_finite,
    array_of,
    only_where,
    raising_only_if,
    where,
    while_true,
)
from kst.noise.streams import Stream
from kst.step.carry import Status
from kst.step.events.crossing import Crossing
from kst.step.events.firing import Act, Firing
from kst.step.events.precedence import Precedence
from kst.step.events.substep import MOST_STRETCHES, SubStep, Trouble
from kst.step.events.triggers import DUE, OnLevel
from kst.step.rules.rule import Step
from kst.types import Array, Flags


@dataclass
class Division(Firing):
    move: Act  # applies the scheme

    def take(self) -> SubStep:
        substep = self.attempt(self.step, self.set_out(self.step.noise.dW))
        if self.rule.only_stops:
            return only_where(substep.is_due > 0, self.fire_once, substep)
        if not self.rule.divides_steps:  # so the events can fire at its end alone
            return self.fire_all(substep.replace(stretch=substep.stretch + 1))
        return while_true(self.is_under_way, self.go_on, substep)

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
