"""The parameters and states around those at which a Stepper's steps have been checked."""

from typing import NamedTuple, Self

import numpy as np

from kst.runtime.run import Run
from kst.types import Array, Parameters, Reals

FEW_ELEMENTS = 16  # of a parameter, which each have a range of their own


class Range(NamedTuple):
    low: Reals | float
    high: Reals | float

    @classmethod
    def between(cls, low: Reals, high: Reals) -> Self:
        return cls(low, high) if np.ndim(low) else cls(float(low), float(high))

    def joined(self, other: Self) -> Self:
        return self.between(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def holds(self, value: object) -> bool:
        if type(value) is float and type(self.low) is float:  # which is far quicker
            return bool(self.low <= value <= self.high)
        numbers = _as_numbers(value)
        if numbers is None or numbers.shape[numbers.ndim - np.ndim(self.low) :] != np.shape(
            self.low
        ):
            return False
        return not ((numbers < self.low).any() or (numbers > self.high).any())


class Box(NamedTuple):
    params: dict[str, Range]
    states: Range

    @classmethod
    def around(cls, run: Run, visited: Array, factor: float) -> Self:
        """The run's parameters to within a factor, and the states that it or a pilot has had."""
        params = {}
        for name, value in params_of(run).items():
            one, values = np.asarray(run.job.model.start.params[name]), _as_numbers(value)
            assert values is not None
            each = values.reshape(-1, *(one.shape if one.size <= FEW_ELEMENTS else ()))
            ends = np.array([each.min(axis=0), each.max(axis=0)])
            ends = np.concatenate([ends * factor, ends / factor])
            params[name] = Range.between(ends.min(axis=0), ends.max(axis=0))
        now = run.carry["y"].view(float)
        states = np.concatenate([visited.view(float).reshape(-1, now.shape[1]), now])
        low, high = np.fmin.reduce(states), np.fmax.reduce(states)
        return cls(params, Range(low - (high - low) / 2, high + (high - low) / 2))

    def joined(self, other: Self) -> Self:
        """A parameter that has changed its shape has this box's range alone."""
        params = self.params | {
            name: own.joined(theirs)
            for name, own in self.params.items()
            if (theirs := other.params.get(name)) and np.shape(theirs.low) == np.shape(own.low)
        }
        return type(self)(params, self.states.joined(other.states))

    def holds_params(self, params: Parameters) -> bool:
        return all(name in self.params and self.params[name].holds(x) for name, x in params.items())

    def holds_states(self, run: Run) -> bool:
        return self.states.holds(run.carry["y"].view(float))


def params_of(run: Run) -> Parameters:
    """Those that are numbers, with their values for all paths."""
    job = run.job
    values = {name: job.ensemble.swept.get(name, x) for name, x in job.model.start.params.items()}
    return {name: x for name, x in values.items() if _as_numbers(x) is not None}


def _as_numbers(value: object) -> Array | None:
    if not isinstance(value, np.ndarray | np.number | int | float | complex):
        return None
    values = np.asarray(value)
    if values.dtype.kind not in "biufc" or not values.size:
        return None
    return np.abs(values) if values.dtype.kind == "c" else values.astype(float, copy=False)
