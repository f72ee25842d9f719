"""`bounds=`: keep a path between its walls.

Where there is noise at a wall, the path is reflected by as much as its bridge went past. Where
there is none and the drift points inwards, as for a square root, the overshoot is kept out of sight
until the drift has paid it back. Any other wall holds the path.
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
FADED = 1e-9  # a variance at the wall, as a share of that at the start of the step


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

    def slots(self, code: ModelCode) -> list[Slot]:
        return [Slot("overshoot", shape=(code.n,))]

    def before(self, carry: Carry) -> Carry:
        return carry.replace(y=carry.y + carry.overshoot)

    def apply(self, step: Step, carry: Carry) -> Carry:
        if step.is_instant:  # an event or the projection has put the state here
            kept = where(carry.y == step.start.y, carry.overshoot, 0 * carry.overshoot)
            return carry.replace(y=self.box.clip(carry.y), overshoot=kept)
        variances = step.sde.variances(step.start.y, step.t)
        is_near = self._is_near(step, carry.y, variances)
        state = Record(y=carry.y, overshoot=np.zeros(step.sde.n))
        state = only_where(is_near, partial(self._turn_back, step, variances), state)
        return carry.replace(y=state.y, overshoot=state.overshoot)

    def _is_near(self, step: Step, y: Array, variances: Array) -> bool:
        found = False
        for wall, has_it, way in self._sides:
            first, last = way * (step.start.y - wall), way * (y - wall)
            found |= np.any(
                has_it & ((last < 0) | bridge.may_touch_zero(first, last, variances * step.dt))
            )  # type: ignore[assignment]
        return found

    def _turn_back(self, step: Step, variances: Array, state: Record) -> Record:
        sde, y = step.sde, state.y
        push, is_noisy = self._reflection(step, y, variances)
        inside = self.box.clip(y + push)
        is_paid_back = ~is_noisy & (sde.written_drift(inside, step.t) * (inside - (y + push)) > 0)
        if self.is_coupled:
            y = self._along_the_noise(step, y, push, is_paid_back, variances)
        else:
            y = y + push
        inside = self.box.clip(y)
        return state.replace(y=inside, overshoot=where(is_paid_back, y - inside, 0 * y))

    def _reflection(self, step: Step, y: Array, variances: Array) -> tuple[Array, Flags]:
        """The push that each state's walls give it, and whether the nearer one has noise."""
        push, is_noisy = 0 * y, np.zeros(len(y), bool)
        for side, (wall, has_it, way) in enumerate(self._sides):
            at_wall = self._variances_at(step, wall, has_it) * step.dt
            first, last = way * (step.start.y - wall), way * (y - wall)
            has_noise = has_it & (at_wall > FADED * step.dt * variances)
            is_close = has_noise & ((last < 0) | bridge.may_touch_zero(first, last, at_wall))

            def depth(bridged: Record, side: int = side) -> Record:
                exponentials = step.dice.exponentials(Stream.WALLS, side, bridged.stretch, len(y))
                return bridged.replace(
                    last=bridge.lowest(bridged.first, bridged.last, bridged.variance, exponentials)
                )

            ends = Record(first=first, last=last, variance=at_wall, stretch=step.stretch)
            lowest = only_where(np.any(is_close), depth, ends).last
            push = push + way * where(is_close & (lowest < 0), -lowest, 0 * y)
            is_noisy = is_noisy | is_close
        return push, is_noisy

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

    def _along_the_noise(
        self, step: Step, y: Array, push: Array, is_paid_back: Flags, variances: Array
    ) -> Array:
        """Push as the noise would, so that what it conserves stays conserved."""
        sde, start = step.sde, step.start.y
        is_driven = variances > 0

        def missing(y: Array) -> Array:
            return where(is_paid_back, 0 * y, self.box.clip(y) - y)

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
