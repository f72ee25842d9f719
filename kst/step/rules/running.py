"""`Running`: a summary of a function, on dates or over time. `extremes.py` has the rest."""

from dataclasses import dataclass

import numpy as np

from kst.engine.control import where
from kst.model.code import ModelCode
from kst.step.carry import Carry, Slot
from kst.step.rules.rule import Reading, Sampler, Step
from kst.types import Array

BETTER = {"min": np.minimum, "max": np.maximum}
TRAPEZOIDAL_ORDER = 2.0


@dataclass(frozen=True)
class Summary(Sampler):
    """The function's role is the name of its slot."""

    how: str
    slot: Slot
    begins_at_start: bool  # or else on its first date
    only_watches = True

    def slots(self, code: ModelCode) -> list[Slot]:
        own = self.slot._replace(start=0.0 if self.how == "sum" else np.nan)
        return [own, *[self._weight] * (self.how == "mean"), *[self._dates] * self._counts_dates]

    @property
    def _counts_dates(self) -> bool:
        return True

    @property
    def _dates(self) -> Slot:
        return Slot(f"dates of {self.slot.name}")

    def start(self, step: Step, carry: Carry) -> Carry:
        return self.on_date(step._replace(end=step.t), carry) if self.begins_at_start else carry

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


class OnDates(Summary):
    @property
    def reads(self) -> dict[str, Reading]:
        return {self.slot.name: Reading.ON_DATES}

    def on_date(self, step: Step, carry: Carry) -> Carry:
        value, seen = step.sde.at_instant(self.slot.name, carry.y, step.end), carry[self._dates]
        so_far = where((seen == 0) & (self.how != "sum"), value, carry[self.slot])
        carry = carry.having(self.slot, so_far).having(self._dates, seen + 1)
        return self._including(carry, value, 1.0)


class Continuous(Summary):
    """A sum or a mean, by the trapezoidal rule. Its one date is that on which it begins."""

    @property
    def reads(self) -> dict[str, Reading]:
        return {self.slot.name: Reading.BY_HEIGHT if self.how in BETTER else Reading.BY_INTEGRAL}

    @property
    def weak_order(self) -> float:
        return TRAPEZOIDAL_ORDER

    @property
    def _counts_dates(self) -> bool:
        return not self.begins_at_start

    def on_date(self, step: Step, carry: Carry) -> Carry:
        carry = carry.having(self._dates, 1.0) if self._counts_dates else carry
        if self.how == "sum":
            return carry
        return carry.having(self.slot, step.sde.at_instant(self.slot.name, carry.y, step.end))

    def apply(self, step: Step, carry: Carry) -> Carry:
        if self.begins_at_start or carry[self._dates] > 0:
            return self._over(step, carry)
        return carry

    def _over(self, step: Step, carry: Carry) -> Carry:
        if step.is_instant:
            return carry
        first = step.sde.values(self.slot.name, step.start.y, step.t)
        last = step.sde.values(self.slot.name, carry.y, step.t + step.dt)
        return self._including(carry, (first + last) / 2, step.dt)
