"""The values of a function of the state, and how the noise moves them.

A few values are followed one by one, with exact derivatives. Many are followed all at once, by
differences: along their own states if each has one, as a neuron's threshold does, and otherwise
along groups of noises, of which no two move the same value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kst.engine.control import Record, any_lane, repeat, unlikely, where
from kst.precision import NUDGE
from kst.step.equation import DIFFERENCE_STEP, BoundEquation
from kst.types import Array, Flags, Integers

FEW = 16


class _Sum(Record):
    """Over the noises, or over their groups."""

    shared = frozenset({"term"})

    term: float  # the number of the next
    total: Array


def _summed(term: Callable[[float], Array], terms: int, size: int) -> Array:
    """In a loop, so that machine code does not grow with the terms."""

    def add(so_far: _Sum) -> _Sum:
        return so_far.replace(term=so_far.term + 1, total=so_far.total + term(so_far.term))

    return repeat(
        add, _Sum(term=0.0, total=np.zeros(size)), lambda x: any_lane(x.term < terms)
    ).total


@dataclass(frozen=True)
class Units:
    role: str
    count: int
    states: bytes | None = None  # for many, the state of each, if each has its own
    groups: bytes | None = None  # or else the group of each noise

    @property
    def are_many(self) -> bool:
        return self.count > FEW

    @cached_property
    def _state_of_unit(self) -> Integers:
        assert self.states
        return np.frombuffer(self.states, np.int64)

    def slopes(self, sde: BoundEquation, y: Array, t: float) -> Array:
        """Of each of many, by its own state."""
        if (exact := sde.slopes_if_linear(self.role, y, t, self.count)) is not None:
            return exact
        nudge = NUDGE * (np.abs(y) + np.sqrt(sde.variances(y, t)) * sde.usual_step**0.5) + 1e-100
        change = sde.values(self.role, y + nudge, t) - sde.values(self.role, y - nudge, t)
        return change / (2 * self.of_own_states(nudge))

    def variances(self, sde: BoundEquation, y: Array, t: float, slopes: Array) -> Array:
        return slopes * slopes * self.of_own_states(sde.variances(y, t))

    def variances_by_groups(self, sde: BoundEquation, y: Array, t: float) -> Array:
        assert self.groups
        groups, diffusion = np.frombuffer(self.groups, np.int64), sde.diffusion(y, t)

        def of_group(group: float) -> Array:
            return self._slopes_along(diffusion @ (1.0 * (1.0 * groups == group)), sde, y, t) ** 2

        return _summed(of_group, int(groups.max()) + 1, self.count)

    def rise(self, sde: BoundEquation, y: Array, t: float, is_chosen: Flags) -> Array:
        """The move by the least noise that raises the sum of the chosen values by one."""
        diffusion = sde.diffusion(y, t)

        def of_noise(noise: float) -> Array:
            alone = 1.0 * (np.arange(float(sde.m)) == noise)
            return alone * np.sum(is_chosen * self._slopes_along(diffusion @ alone, sde, y, t))

        loadings = _summed(of_noise, sde.m, sde.m)
        variance = np.sum(loadings * loadings)
        return diffusion @ where(variance > 0, loadings / variance, np.zeros(sde.m))

    def _slopes_along(self, move: Array, sde: BoundEquation, y: Array, t: float) -> Array:
        size = DIFFERENCE_STEP * sde.usual_step**0.5
        ahead, behind = (sde.values(self.role, y + way * size * move, t) for way in (1, -1))
        return (ahead - behind) / (2 * size)

    def move_for(self, change: Array, slopes: Array, is_chosen: Flags, states: int) -> Array:
        """The move of the state that changes the chosen values by so much."""
        none = np.zeros(self.count)
        moves = where(unlikely(is_chosen), where(slopes != 0, change / slopes, none), none)
        return self.by_state(moves, states, 0.0)

    def by_state(self, values: Array, states: int, otherwise: float) -> Array:
        unit_of_state, has_unit = np.zeros(states, int), np.zeros(states, bool)
        unit_of_state[self._state_of_unit], has_unit[self._state_of_unit] = range(self.count), True
        return where(has_unit, values[unit_of_state], np.full(states, otherwise))

    def of_own_states(self, values: Array) -> Array:
        return values[self._state_of_unit]
