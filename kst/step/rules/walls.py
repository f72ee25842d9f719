"""`bounds=`: keep a path between its walls.

Where there is noise at a wall, the path is reflected by as much as its bridge went past. Where
there is none and the drift points inwards, as for a square root, this is full truncation (Lord,
Koekkoek and van Dijk, 2010): the path keeps its overshoot, but the functions and the result see the
wall. Any other wall holds the path.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kst import budgets
from kst.engine.control import Record, array_of, only_where, where
from kst.equation.bounds import Box
from kst.equation.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot
from kst.step.rules import bridge
from kst.step.rules.rule import Rule, Step
from kst.types import Array, Flags, Reals

PUSHES = 2  # along the noise. Each may bring another state to its wall.
NO_NOISE = 1e-9  # a variance at the wall, as a share of that at the start of the step


@dataclass(frozen=True)
class Walls(Rule):
    low: bytes
    high: bytes
    is_coupled: bool  # whether one noise may move several states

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
        return [Slot("overshoot", shape=(code.n,))]

    def before(self, carry: Carry) -> Carry:
        """A free state stays the very same, so that the work on it is shared with `apply`."""
        has_a_wall = np.isfinite(self.box.low) | np.isfinite(self.box.high)
        return carry.replace(y=where(has_a_wall, carry.y + carry.overshoot, carry.y))

    def apply(self, step: Step, carry: Carry) -> Carry:
        if step.is_instant:  # an event or the projection has put the state here
            kept = where(carry.y == step.start.y, carry.overshoot, 0 * carry.overshoot)
            return carry.replace(y=self.box.clip(carry.y), overshoot=kept)
        push, is_noisy = self._reflection(step, carry.y)
        state = Record(
            y=carry.y, push=push, is_noisy=1.0 * is_noisy, overshoot=np.zeros(step.sde.n)
        )
        if not self.is_coupled:
            state = state.replace(y=carry.y + push, push=np.zeros(step.sde.n))
        needs_care = np.any((self.box.clip(state.y) != state.y) | (state.push != 0))
        state = only_where(needs_care, partial(self._turn_back, step), state)
        return carry.replace(y=state.y, overshoot=state.overshoot)

    def _reflection(self, step: Step, y: Array) -> tuple[Array, Flags]:
        """The push that each state's walls give it, and whether a wall with noise is close."""
        negligible = NO_NOISE * step.dt * step.sde.variances(step.start.y, step.t)
        is_noisy, bridges = np.zeros(len(y), bool), []
        for wall, has_it, way in self._sides:
            variances = self._variances_at(step, wall, has_it) * step.dt
            first, last = way * (step.start.y - wall), way * (y - wall)
            may_touch = (last < 0) | bridge.may_touch_zero(first, last, variances)
            is_close = has_it & (variances > negligible) & may_touch
            bridges.append((way, is_close, partial(bridge.lowest, first, last, variances)))
            is_noisy = is_noisy | is_close

        def reflect(found: Record) -> Record:
            exponentials = step.dice.exponentials(Stream.WALLS, 0, found.stretch, len(y))
            push = found.push
            for way, is_close, lowest in bridges:
                dip = lowest(exponentials)
                push = where(is_close & (dip < 0), push - way * dip, push)
            return found.replace(push=push)

        nothing = Record(push=np.zeros(len(y)), stretch=step.stretch)
        return only_where(np.any(is_noisy), reflect, nothing).push, is_noisy

    def _turn_back(self, step: Step, state: Record) -> Record:
        y = state.y + state.push
        inside = self.box.clip(y)
        is_pulled_in = step.sde.written_drift(inside, step.t) * (inside - y) > 0
        is_truncated = (state.is_noisy == 0) & is_pulled_in
        if self.is_coupled:
            y = self._along_the_noise(step, state.y, state.push, is_truncated)
            inside = self.box.clip(y)
        return state.replace(y=inside, overshoot=where(is_truncated, y - inside, 0 * y))

    def _variances_at(self, step: Step, wall: Reals, has_it: Flags) -> Array:
        """Of each state, when it alone has been moved to its wall. In a large system, all are."""
        sde, y, t = step.sde, step.start.y, step.t
        if sde.is_decoupled or sde.is_additive or sde.n > budgets.UNROLLED_STATES:
            return sde.variances(where(has_it, wall, y), t)
        alone = np.eye(sde.n, dtype=bool)
        return array_of(
            [
                sde.variances(where(alone[k], wall, y), t)[k] if has_it[k] else 0.0
                for k in range(sde.n)
            ]
        )

    def _along_the_noise(self, step: Step, y: Array, push: Array, is_truncated: Flags) -> Array:
        """Push as the noise would, so that what it conserves stays conserved."""
        sde, start = step.sde, step.start.y
        variances = sde.variances(start, step.t)
        is_driven = variances > 0

        def missing(y: Array) -> Array:
            return where(is_truncated, 0 * y, self.box.clip(y) - y)

        push = push + missing(y + push)
        for _ in range(PUSHES):
            weights = where(is_driven, push / variances, 0 * y)
            kick = sde.diffusion(start, step.t) @ sde.transposed_times(start, step.t, weights)
            y = y + where(is_driven, kick, push)
            push = missing(y)
        # In a corner, give up part of the step: that too keeps every linear invariant.
        is_outside = np.abs(push) > 1e-12 * np.abs(y - start)
        excess = np.max(where(is_outside, push / (start - y), 0 * y))
        return y + excess * (start - y)
