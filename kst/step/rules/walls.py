"""`bounds=`: keep a path between its walls.

Where there is noise at a wall, the path is reflected by as much as its bridge went past. Where
there is none and the drift points inwards, as for a square root, this is full truncation (Lord,
Koekkoek and van Dijk, 2010): the path keeps its overshoot, but the functions and the result see the
wall. Any other wall holds the path.

If states share a total, the whole state is brought back along the noise, and the overshoot is that
move. It is added after the next step, so the functions and the result both see the right total.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from kst import budgets
from kst.engine.control import (
    Record,
    any_lane,
    array_of,
    only_at,
    only_where,
    raising_only_if,
    rarely,
    unlikely,
    where,
)
from kst.model.bounds import Box
from kst.model.code import ModelCode
from kst.noise.streams import Stream
from kst.precision import ROUNDING
from kst.step.carry import Carry, Slot
from kst.step.events.triggers import OnLevel
from kst.step.rules import bridge
from kst.step.rules.rule import Rule, Step
from kst.types import Array, Flags, Reals

PUSHES = 2  # along the noise. Each may bring another state to its wall.
TOUCHED = -1.0  # in the place of a reach


class _Bridges(NamedTuple):
    """Those of all states in one stretch, as heights above the walls on one side."""

    wall: Reals
    way: float  # inwards
    ends: tuple[Array, Array, Array]  # the first height, the last, and the variance at the wall
    is_near: Flags  # by the noise at the start, which is known already
    is_close: Flags  # by that at the wall too, which has some


@dataclass(frozen=True)
class Walls(Rule):
    low: bytes
    high: bytes
    groups: tuple[bytes, ...]  # flags of states that a push moves together, along their noise
    notes_reaches: bool = False  # whether an extreme needs to know what the bridge did
    levels: tuple[OnLevel, ...] = ()  # which a path may have to pass on its way to a wall
    reflects = True

    @cached_property
    def box(self) -> Box:
        return Box(np.frombuffer(self.low), np.frombuffer(self.high))

    @cached_property
    def _sides(self) -> list[tuple[Reals, Flags, float]]:
        """Where each wall is, which states have it, and the way inwards."""
        each = zip(self.box, (1.0, -1.0), strict=True)
        return [
            (np.nan_to_num(x, posinf=0, neginf=0), np.isfinite(x), way)
            for x, way in each
            if np.isfinite(x).any()
        ]

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER

    def slots(self, code: ModelCode) -> list[Slot]:
        reaches = [_reach(way, code.n) for *_, way in self._sides if self.notes_reaches]
        return [Slot("overshoot", shape=(code.n,)), *reaches]

    # What the bridge did in the last stretch

    def reaches(self, carry: Carry) -> list[tuple[Array, float]]:
        """`bridge.reach` for the states that have not touched a wall, and the way to it."""
        noted = ((carry[_reach(way)], -way) for *_, way in self._sides)
        return [(where(x == TOUCHED, np.full(len(x), np.inf), x), way) for x, way in noted]

    def has_touched(self, carry: Carry) -> bool:
        return sum(np.sum(1.0 * (carry[_reach(way)] == TOUCHED)) for *_, way in self._sides) > 0

    def with_touches(self, carry: Carry, y: Array) -> Array:
        for wall, _, way in self._sides:
            y = where(carry[_reach(way)] == TOUCHED, wall, y)
        return y

    # A step

    def before(self, carry: Carry) -> Carry:
        """A free state stays the very same, so that the work on it is shared with `apply`."""
        if self.groups:
            return carry
        has_a_wall = np.isfinite(self.box.low) | np.isfinite(self.box.high)
        return carry.replace(y=where(has_a_wall, carry.y + carry.overshoot, carry.y))

    def apply(self, step: Step, carry: Carry) -> Carry:
        if step.is_instant:  # an event or the projection has put the state here
            is_kept = carry.y == step.start.y
            is_kept = np.all(is_kept) if self.groups else is_kept  # A part of it keeps no total.
            kept = where(is_kept, carry.overshoot, 0 * carry.overshoot)
            return carry.replace(y=self.box.clip(carry.y), overshoot=kept)
        y = carry.y + carry.overshoot if self.groups else carry.y
        sides, none = [self._bridges(step, y, *side) for side in self._sides], np.zeros(len(y))
        is_near = reduce(np.logical_or, (side.is_near for side in sides))
        is_any_near = np.any(is_near)

        def meet(state: Record) -> Record:
            """It leaves alone a path that is not near, which so needs no mask."""
            return raising_only_if(
                is_any_near, lambda: self._meet(step, sides, carry.overshoot, state)
            )

        state = rarely(any_lane(is_any_near), meet, Record(y=y, push=none, overshoot=none))
        for side in sides if self.notes_reaches else []:
            reach = where(side.is_close, bridge.reach(*side.ends), none + np.inf)
            reach = where(side.way * state.push > 0, none + TOUCHED, reach)
            carry = carry.having(_reach(side.way), reach)
        return carry.replace(y=state.y, overshoot=state.overshoot)

    def _bridges(self, step: Step, y: Array, wall: Reals, has_it: Flags, way: float) -> _Bridges:
        # The functions see the start in what the scheme set out from, and have been called there.
        at_start = step.dt * step.sde.variances(self.before(step.start).y, step.t)
        first, last = (x - wall if way > 0 else wall - x for x in (step.start.y, y))
        is_near = has_it & ~(first * last > (bridge.NEGLIGIBLE / 2) * at_start)
        variances = self._variances_at(step, wall, has_it, is_near) * step.dt
        may_touch = (last < 0) | bridge.may_touch_zero(first, last, variances)
        is_close = where(unlikely(is_near), (variances > ROUNDING * at_start) & may_touch, is_near)
        return _Bridges(wall, way, (first, last, variances), is_near, is_close)

    def _meet(self, step: Step, sides: list[_Bridges], overshoot: Array, state: Record) -> Record:
        is_noisy = reduce(np.logical_or, (side.is_close for side in sides))
        none: Array = np.zeros(step.sde.n)
        push = only_at(is_noisy, partial(self._pushes, step, sides), none)
        state = state.replace(push=push)
        if not self.groups:
            return self._turn_back(step, is_noisy, state)
        needs_care = np.any((self.box.clip(state.y) != state.y) | (push != 0))
        return only_where(
            needs_care, partial(self._turn_together, step, is_noisy, overshoot), state
        )

    def _pushes(self, step: Step, sides: list[_Bridges]) -> Array:
        """On each state, by as much as its bridge went past a wall."""
        address = Stream.WALLS, 0, step.stretch, step.sde.n
        uniforms = step.streams.uniforms(*address)

        def pushed(side: _Bridges, push: Array) -> Array:
            dip = bridge.lowest(*side.ends, step.streams.exponentials(*address))
            touches = self._unless_behind_a_level(step, side.wall, side.is_close & (dip < 0))
            return where(touches, push - side.way * dip, push)

        push: Array = np.zeros(step.sde.n)
        for side in sides:
            may_touch = side.is_close & bridge.may_still_touch(*side.ends, uniforms)
            push = only_at(may_touch, partial(pushed, side, push), push)
        return push

    def _unless_behind_a_level(self, step: Step, wall: Reals, touches: Flags) -> Flags:
        """The stretch has not passed any armed level, and so has not come to a wall beyond one."""
        for level in self.levels:
            heights = step.sde.values(level.units.role, where(touches, wall, step.start.y), step.t)
            is_passed = 1.0 * ((heights <= 0) & level.is_armed(step.start))
            if level.units.states:
                touches = touches & (level.units.by_state(is_passed, len(wall), 0.0) == 0)
            elif not level.units.are_many:
                touches = touches & (np.sum(is_passed) == 0)
        return touches

    def _turn_back(self, step: Step, is_noisy: Flags, state: Record) -> Record:
        y = state.y + state.push
        inside, is_truncated = self.box.clip(y), self._truncated(step, y, is_noisy)
        return state.replace(y=inside, overshoot=where(is_truncated, y - inside, np.zeros(len(y))))

    def _truncated(self, step: Step, y: Array, is_noisy: Flags) -> Flags:
        inside = self.box.clip(y)
        keeps_overshoot = not step.sde.code.split.by.solves_roots  # which needs none
        may_wait = (inside != y) & ~is_noisy & keeps_overshoot

        def is_pulled_in() -> Flags:
            return step.sde.drift_at_a_wall(inside, step.t) * (inside - y) > 0

        return only_at(may_wait, is_pulled_in, np.zeros(len(y), bool))

    def _turn_together(
        self, step: Step, is_noisy: Flags, overshoot: Array, state: Record
    ) -> Record:
        """`state.y` holds the last step's `overshoot`."""
        start, none = step.start.y, np.zeros(step.sde.n, bool)
        drift = step.sde.drift_at_a_wall(start, step.t)
        is_waiting = self.box.clip(start + overshoot) != start + overshoot
        is_in_vain = np.any(is_waiting & (drift * overshoot >= 0))  # No drift will make it up.
        y = where(is_in_vain, state.y - overshoot, state.y)
        is_truncated = self._truncated(step, y + state.push, is_noisy)
        source = self._where_noisy(step, drift, y, (state.push != 0) | (self.box.clip(y) != y))
        y = self._along_the_noise(step, source, y, state.push, is_truncated)
        inside = y
        if not step.sde.code.split.by.solves_roots:
            inside = self._along_the_noise(step, source, y, 0 * y, none)
        inside = self.box.clip(inside)
        return state.replace(y=inside, overshoot=where(np.any(is_truncated), y - inside, 0 * y))

    def _where_noisy(self, step: Step, drift: Array, y: Array, is_pushed: Flags) -> Array:
        """A state near the start, at which those have noise. On a wall they may have none."""
        source = start = step.start.y
        mirrored = 2 * self.box.clip(y) - y
        # The drift comes first, since it keeps the sum on which a noise of frequencies counts.
        for end in start + drift * step.dt, mirrored:
            lacks_noise = np.any(is_pushed & (step.sde.variances(source, step.t) == 0))
            source = where(lacks_noise, (source + self.box.clip(end)) / 2, source)
        return source

    def _variances_at(self, step: Step, wall: Reals, has_it: Flags, is_near: Flags) -> Array:
        """Of each state, when it alone has been moved to its wall.

        In a large system all that are near their walls move at once, which changes each by little.
        """
        sde, y, t = step.sde, step.start.y, step.t
        if sde.is_decoupled or sde.is_additive:
            return sde.variances(where(has_it, wall, y), t)
        if sde.n > budgets.UNROLLED_STATES:
            return sde.variances(where(is_near, wall, y), t)
        alone = np.eye(sde.n, dtype=bool)
        return array_of(
            [
                sde.variances(where(alone[k], wall, y), t)[k] if has_it[k] else 0.0
                for k in range(sde.n)
            ]
        )

    def _along_the_noise(
        self, step: Step, source: Array, y: Array, push: Array, is_truncated: Flags
    ) -> Array:
        """Push as the noise at `source` would, so that what it conserves stays conserved."""
        sde, start = step.sde, step.start.y
        variances = sde.variances(source, step.t)
        is_driven = variances > 0

        def missing(y: Array) -> Array:
            return where(is_truncated, 0 * y, self.box.clip(y) - y)

        push = push + missing(y + push)
        for _ in range(PUSHES):
            weights = where(is_driven, push / variances, 0 * y)
            for group in (np.frombuffer(flags, bool) for flags in self.groups):
                dW = sde.transposed_times(source, step.t, where(group, weights, np.zeros(sde.n)))
                push = where(group & is_driven, sde.diffusion(source, step.t) @ dW, push)
            y = y + push
            push = missing(y)
        # In a corner, give up part of the step: that too keeps every linear invariant.
        rounding = 1e-12 * (np.abs(y - start) + np.sqrt(variances * step.dt))
        is_outside = np.abs(push) > rounding
        excess = np.max(where(is_outside, push / (start - y), 0 * y))
        return y + excess * (start - y)


def _reach(way: float, states: int = 0) -> Slot:
    return Slot("reach below" if way > 0 else "reach above", shape=(states,))
