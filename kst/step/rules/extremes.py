"""The least or the greatest value of a function, between the ends of the steps too.

A path has one bridge in a step. The walls and the events have drawn whether that touches them, so
an extreme which lies the same way is drawn given what they found.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from kst.engine.control import array_of, where
from kst.noise.streams import Stream
from kst.step.carry import Carry
from kst.step.events.crossing import Level
from kst.step.events.substep import SubStep
from kst.step.events.triggers import OnLevel
from kst.step.rules import bridge
from kst.step.rules.rule import Step
from kst.step.rules.running import Continuous
from kst.step.rules.units import Units
from kst.step.rules.walls import Walls
from kst.types import Array, Flags

ALIGNED = 0.998  # the square of a correlation, past which two values move as one
NEVER = cast(Array, np.inf)  # as a reach


class Fence(NamedTuple):
    """A level that the bridge has not passed."""

    level: Level
    loadings: Array
    reach: Array  # as in `bridge.reach`; infinite if the level is not armed


class KnownBridge(NamedTuple):
    """What is known of the path within a step."""

    step: Step
    middle: Array
    t: float  # in the middle
    reaches: list[tuple[Array, Array | float]]  # of each state, each with its way to an obstacle
    fences: list[Fence]


@dataclass(frozen=True)
class Extreme(Continuous):
    units: Units
    owner: int  # of its random numbers
    walls: Walls | None
    levels: tuple[OnLevel, ...]

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER if self.has_a_bridge else 0.5

    @property
    def has_a_bridge(self) -> bool:
        """If not, the extremes are sought only at the ends of the steps."""
        return not self.units.are_many or bool(self.units.states)

    @property
    def _way(self) -> int:
        return -1 if self.how == "min" else 1

    def _over(self, step: Step, carry: Carry) -> Carry:
        sde, role = step.sde, self.slot.name
        if step.is_instant:
            return self._including(carry, sde.at_instant(role, carry.y, step.end), 0.0)
        y1 = carry.y
        for level in self.levels:
            y1 = level.as_fired(step, cast(SubStep, carry), y1)
        first, last = sde.values(role, step.start.y, step.t), sde.values(role, y1, step.t + step.dt)
        carry = self._including(carry, last, 0.0)
        if not self.has_a_bridge:
            return carry
        known = self._bridge(step, carry, y1)
        if self.walls:
            touch = sde.values(role, self.walls.with_touches(carry, known.middle), known.t)
            carry = self._including(carry, where(self.walls.has_touched(carry), touch, last), 0.0)
        draws = step.streams.exponentials(
            Stream.EXTREMES, self.owner, step.stretch, self.units.count
        )
        find = self._of_many if self.units.are_many else self._of_few
        between = find(known, first, last, draws)
        return self._including(carry, where(between == between, between, last), 0.0)

    def _bridge(self, step: Step, carry: Carry, y1: Array) -> KnownBridge:
        known = KnownBridge(step, (step.start.y + y1) / 2, step.t + step.dt / 2, [], [])
        known.reaches.extend(self.walls.reaches(carry) if self.walls else [])
        for trigger in self.levels:
            known.reaches.extend(trigger.reaches(step, cast(SubStep, carry)))
            for unit in range(0 if trigger.units.are_many else trigger.units.count):
                level = Level(step.sde, trigger.units.role, unit)
                heights = level.height(step.start.y, step.t), level.height(y1, step.t + step.dt)
                loadings = level.loadings(known.middle, known.t)
                descent = loadings * (sum(heights) / 4 / (loadings @ loadings))
                halfway = known.middle - step.sde.diffusion(known.middle, known.t) @ descent
                on_the_way = level.loadings(halfway, known.t)  # as the crossing took them
                reach = bridge.reach(*heights, (on_the_way @ on_the_way) * step.dt)
                is_armed = trigger.is_armed(step.start)[unit]
                known.fences.append(Fence(level, loadings, where(is_armed, reach, NEVER)))
        return known

    def _change(self, first: Array, last: Array, variance: Array, draw: Array) -> Array:
        """From the middle of the step to the extreme."""
        way = self._way
        return -way * bridge.lowest(-way * first, -way * last, variance, draw) - (first + last) / 2

    def _of_few(self, known: KnownBridge, first: Array, last: Array, draws: Array) -> Array:
        """The function at the state where its bridge is extreme, which heeds curves and bounds."""
        (step, y, t, reaches, fences), role, found = known, self.slot.name, []
        sde = step.sde
        for k in range(self.units.count):
            loadings = sde.loadings(role, y, t, k)
            variance, g, draw = loadings @ loadings, sde.diffusion(y, t), draws[k]
            for reach, way in reaches:
                is_ahead = _moves_along(
                    self._way * way * (g @ loadings), variance * sde.variances(y, t)
                )
                draw = bridge.below(draw, np.min(where(is_ahead, reach, np.full(sde.n, np.inf))))
            ahead = [
                _moves_along(
                    -self._way * (x.loadings @ loadings), variance * (x.loadings @ x.loadings)
                )
                for x in fences
            ]
            for fence, is_ahead in zip(fences, ahead, strict=True):
                draw = bridge.below(draw, where(is_ahead, fence.reach, NEVER))
            change = self._change(first[k], last[k], variance * step.dt, draw)
            state = y + g @ (loadings * where(variance > 0, change / variance, 0 * variance))
            value = sde.values(role, state, t)[k]
            for fence, is_ahead in zip(fences, ahead, strict=True):  # which a curve may yet pass
                is_past = is_ahead & (fence.reach < np.inf) & (fence.level.height(state, t) < 0)
                value = where(is_past, last[k], value)
            found.append(value)
        return array_of(found)

    def _of_many(self, known: KnownBridge, first: Array, last: Array, draws: Array) -> Array:
        step, y, t, reaches, fences = known
        sde, units = step.sde, self.units
        for fence in fences:
            move, sizes = -(sde.diffusion(y, t) @ fence.loadings), fence.loadings @ fence.loadings
            is_ahead = _moves_along(np.abs(move), sizes * sde.variances(y, t))
            reaches.append((where(is_ahead, fence.reach + 0 * y, np.full(sde.n, np.inf)), move))
        slopes = units.slopes(sde, y, t)
        for reach, way in reaches:
            is_ahead = self._way * slopes * units.of_own_states(way + 0 * y) > 0
            draws = where(is_ahead, bridge.below(draws, units.of_own_states(reach)), draws)
        variances = units.variances(sde, y, t, slopes)
        change = self._change(first, last, variances * step.dt, draws)
        return sde.values(units.role, y + units.move_for(change, slopes, variances > 0, sde.n), t)


def _moves_along(covariance: Array, product_of_variances: Array) -> Flags:
    return (covariance > 0) & (covariance * covariance >= ALIGNED * product_of_variances)
