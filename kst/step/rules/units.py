"""The values of a function of the state, and how the noise moves them.

A few values are followed one by one, with exact derivatives. Many are followed all at once, which
takes that each depends on one state of its own, as a neuron's threshold does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kst.engine.control import where
from kst.precision import NUDGE
from kst.step.equation import BoundEquation
from kst.types import Array, Flags, Integers

FEW = 16


@dataclass(frozen=True)
class Units:
    role: str
    count: int
    states: bytes | None = None  # for many, the state of each, if each has its own

    @property
    def are_many(self) -> bool:
        return self.count > FEW

    @cached_property
    def _state_of_unit(self) -> Integers:
        assert self.states
        return np.frombuffer(self.states, np.int64)

    def slopes(self, sde: BoundEquation, y: Array, t: float) -> Array:
        """Of each of many, by its own state."""
        nudge = NUDGE * (np.abs(y) + np.sqrt(sde.variances(y, t)) * sde.usual_step**0.5) + 1e-100
        change = sde.values(self.role, y + nudge, t) - sde.values(self.role, y - nudge, t)
        return change / (2 * self.of_own_states(nudge))

    def variances(self, sde: BoundEquation, y: Array, t: float, slopes: Array) -> Array:
        return slopes * slopes * self.of_own_states(sde.variances(y, t))

    def move_for(self, change: Array, slopes: Array, is_chosen: Flags, states: int) -> Array:
        """The move of the state that changes the chosen values by so much."""
        moves = where(is_chosen & (slopes != 0), change / slopes, 0 * slopes)
        return self.by_state(moves, states, 0.0)

    def by_state(self, values: Array, states: int, otherwise: float) -> Array:
        unit_of_state, has_unit = np.zeros(states, int), np.zeros(states, bool)
        unit_of_state[self._state_of_unit], has_unit[self._state_of_unit] = range(self.count), True
        return where(has_unit, values[unit_of_state], np.full(states, otherwise))

    def of_own_states(self, values: Array) -> Array:
        return values[self._state_of_unit]
