"""`Running`: the least, the greatest, the sum or the mean of a function since the start."""

from dataclasses import dataclass

import numpy as np

from kst.engine.control import array_of, where
from kst.equation.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot
from kst.step.rules import bridge
from kst.step.rules.rule import Rule, Step
from kst.step.rules.units import Units
from kst.types import Array

BETTER = {"min": np.minimum, "max": np.maximum}
TRAPEZOIDAL_ORDER = 2.0


@dataclass(frozen=True)
class Summary(Rule):
    """The function's role is the name of its slot."""

    how: str
    slot: Slot

    def slots(self, code: ModelCode) -> list[Slot]:
        return [self.slot, self._weight] if self.how == "mean" else [self.slot]

    @property
    def _weight(self) -> Slot:
        return Slot(f"weight of {self.slot.name}")

    def _including(self, carry: Carry, value: Array, weight: float) -> Carry:
        so_far = carry[self.slot]
        if self.how in BETTER:
            return carry.having(self.slot, BETTER[self.how](so_far, value))
        if self.how == "sum":
            return carry.having(self.slot, so_far + weight * value)
        total = carry[self._weight] + weight
        share = where(total > 0, weight / total, 1.0)
        mean = so_far + share * (value - so_far)
        return carry.having(self.slot, mean).having(self._weight, total)


@dataclass(frozen=True)
class OnDates(Summary):
    """`Events` hands it each of its dates."""

    def slots(self, code: ModelCode) -> list[Slot]:
        own, *others = super().slots(code)
        return [own._replace(start=0.0 if self.how == "sum" else np.nan), *others, self._seen]

    @property
    def _seen(self) -> Slot:
        return Slot(f"dates of {self.slot.name}")

    def sample(self, step: Step, carry: Carry) -> Carry:
        value, seen = step.sde.at_instant(self.slot.name, carry.y, step.end), carry[self._seen]
        so_far = where((seen == 0) & (self.how != "sum"), value, carry[self.slot])
        carry = carry.having(self.slot, so_far).having(self._seen, seen + 1)
        return self._including(carry, value, 1.0)


@dataclass(frozen=True)
class Continuous(Summary):
    units: Units
    owner: int  # of its random numbers

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER if self.how in BETTER else TRAPEZOIDAL_ORDER

    def start(self, step: Step, carry: Carry) -> Carry:
        value = step.sde.at_instant(self.slot.name, carry.y, step.t)
        return carry if self.how == "sum" else carry.having(self.slot, value)

    def apply(self, step: Step, carry: Carry) -> Carry:
        sde, role = step.sde, self.slot.name
        if step.is_instant and self.how in BETTER:
            return self._including(carry, sde.at_instant(role, carry.y, step.end), 0.0)
        if step.is_instant:
            return carry
        first = sde.values(role, step.start.y, step.t)
        last = sde.values(role, carry.y, step.t + step.dt)
        if self.how not in BETTER:
            return self._including(carry, (first + last) / 2, step.dt)  # the trapezoidal rule
        carry = self._including(carry, last, 0.0)
        if self.units.are_many and not self.units.states:
            return carry
        between = self._between(step, carry.y, first, last)
        return self._including(carry, where(between == between, between, last), 0.0)

    def _between(self, step: Step, y1: Array, first: Array, last: Array) -> Array:
        """The function at the state where its bridge is extreme, which heeds curves and bounds."""
        sde, role, units = step.sde, self.slot.name, self.units
        y, t, sign = (step.start.y + y1) / 2, step.t + step.dt / 2, 1 if self.how == "min" else -1
        exponentials = step.dice.exponentials(
            Stream.EXTREMES, self.owner, step.stretch, units.count
        )

        def change(variance: Array | float, k: int | slice) -> Array:
            extreme = sign * bridge.lowest(
                sign * first[k], sign * last[k], variance * step.dt, exponentials[k]
            )
            return extreme - (first[k] + last[k]) / 2

        if units.are_many:
            slopes = units.slopes(sde, y, t)
            variances = units.variances(sde, y, t, slopes)
            move = units.move_for(change(variances, slice(None)), slopes, variances > 0, sde.n)
            return sde.values(role, y + move, t)
        found = []
        for k in range(units.count):
            loadings = sde.loadings(role, y, t, k)
            variance = loadings @ loadings
            size = where(variance > 0, change(variance, k) / variance, 0 * variance)
            found.append(sde.values(role, y + sde.diffusion(y, t) @ (loadings * size), t)[k])
        return array_of(found)
