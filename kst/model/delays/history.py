"""`history=`: the states before the start, from a function of the time or an earlier result."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Self, TypeAlias, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.engine.ir.graph import TraceError
from kst.engine.trace import trace
from kst.engine.tracing.program import TracedFunction
from kst.model.code import HISTORY
from kst.model.delays.jumps import Jump, jumps_of
from kst.model.ensemble.parameters import OwnAxis
from kst.model.fingerprint import identity_of
from kst.model.model import Model
from kst.model.sde import SDE, check_call, mentioned
from kst.noise.grid import Grid, checked_times, rounding
from kst.types import Array, Parameters, Reals, UserFunction

UserHistory: TypeAlias = UserFunction | ArrayLike | xr.Dataset | xr.DataArray | None


class History(ABC):
    """`names` are the parameters on which it depends."""

    names: list[str]
    start: float
    end: float
    _model: Model

    def settled(self, model: Model, reach: float) -> Self:
        """A copy that is checked against the equation, and how far that looks back."""
        own = copy(self)
        own.start, own.end, own._model = model.start.t - reach, model.start.t, model
        own._settle(model, reach)
        return own

    @abstractmethod
    def _settle(self, model: Model, reach: float) -> None: ...

    @abstractmethod
    def at(self, times: Reals, params: Parameters) -> Array:
        """With a flat state for each time."""

    @property
    @abstractmethod
    def identity(self) -> object:
        """Equal only for histories that give the same states for the same parameters."""

    def jumps(self, params: Parameters) -> list[Jump]:
        return []


class OfTheTime(History):
    def __init__(self, given: UserFunction | ArrayLike, params: Parameters):
        self.function, self.names = given, []
        if callable(given):
            self.names = mentioned(given, params, after=1)
            check_call("history", given, ["t"], self.names)

    def _settle(self, model: Model, reach: float) -> None:
        self._jumps: dict[Hashable, list[Jump]] = {}

    @property
    def identity(self) -> object:
        """Only a trace shows all that a function reads."""
        if not callable(self.function):
            return np.asarray(self.function)
        params = {name: self._model.start.params[name] for name in self.names}
        swept = {name: params.pop(name) for name in self.names if name in self._model.start.swept}
        return identity_of(self._traced(swept, params))

    def at(self, times: Reals, params: Parameters) -> Array:
        keywords, model = {name: params[name] for name in self.names}, self._model
        states = np.empty((len(times), model.n), model.start.y.dtype)
        for k, t in enumerate(times):
            state = np.asarray(
                self.function(t, **keywords) if callable(self.function) else self.function
            )
            if state.shape not in (model.shape, ()):
                raise ValueError(
                    f"`history` must give one state, of shape {model.shape}; got {state.shape}."
                )
            if not np.can_cast(state.dtype, states.dtype, "same_kind"):
                raise TypeError(f"`history` gives {state.dtype}, but y0 is {states.dtype}.")
            states[k] = state.ravel()
        if not (is_finite := np.isfinite(states).all(axis=1)).all():
            raise ValueError(f"`history` is not finite at t={times[is_finite.argmin()]:g}.")
        return states

    def jumps(self, params: Parameters) -> list[Jump]:
        key = tuple(np.asarray(params[name]).tobytes() for name in self.names)
        if callable(self.function) and key not in self._jumps:
            traced = self._traced({}, {name: params[name] for name in self.names})
            self._jumps[key] = jumps_of(
                partial(self.at, params=params), traced, self.start, self.end
            )
        return self._jumps.get(key, [])

    def _traced(self, inputs: Parameters, fixed: Parameters) -> TracedFunction | None:
        sample = dict[int | str, object]([(0, np.float64(self.end)), *inputs.items()])
        with suppress(TraceError):
            return trace(cast(UserFunction, self.function), [sample], fixed)
        return None


class Earlier(History):
    """Its `states` travel among the parameters, so that they are lined up with the paths.

    `argument` is the one that it was given as.
    """

    def __init__(self, argument: str, result: xr.Dataset | xr.DataArray, sde: SDE, grid: Grid):
        self._argument, self._step = argument, _step_of(result, grid)
        y = result.get("y") if isinstance(result, xr.Dataset) else result
        if y is None or "time" not in y.indexes:
            raise ValueError("A result for `history` must have `y`, with its times.")
        own = list(sde.shape or ["state"])
        y = y.expand_dims("state") if own == ["state"] and "state" not in y.dims else y
        if missing := [dim for dim in own if dim not in y.dims]:
            raise ValueError(f"`{argument}` lacks the state's dimension {missing[0]!r}.")
        if sde.states and {*map(str, sde.states)} == {*y["state"].values.tolist()}:
            y = y.sel(state=list(map(str, sde.states)))
        y = y.isel(path=0, drop=True) if y.sizes.get("path") == 1 else y
        times, self.names = y["time"].values, [HISTORY]
        self._times = times if len(times) == 1 else checked_times(times)
        y = y.transpose(..., "time", *own).reset_coords(drop=True)
        others = y.dims[: -1 - len(own)]
        axes = [*others, *(OwnAxis(HISTORY, k) for k in range(1 + len(own)))]
        self.states = xr.DataArray(y.values, {x: y[x] for x in others if x in y.coords}, axes)

    @property
    def identity(self) -> object:
        return self._times  # Its states are among the parameters.

    def _settle(self, model: Model, reach: float) -> None:
        states = cast(Array, model.start.params[HISTORY])
        if states.shape[1:] != model.shape:
            raise ValueError(
                f"`history` has states of shape {states.shape[1:]}, not {model.shape}."
            )
        if not np.can_cast(states.dtype, model.start.y.dtype, "same_kind"):
            raise TypeError(f"`history` is {states.dtype}, but y0 is {model.start.y.dtype}.")
        self._check_times(reach)

    def _check_times(self, reach: float) -> None:
        times, slack = self._times, 2 * rounding(self._times) + 1e-6 * reach
        cure = (
            f"Pass a result that has the last {reach:g} of time at every step, or give `history` "
            "as a state or a function of t."
        )
        if times[0] > self.start + slack or times[-1] < self.end - slack:
            raise ValueError(
                f"The run looks back, so `{self._argument}` must cover the times from "
                f"{self.start:g} to the start at {self.end:g}, but it runs from {times[0]:g} to "
                f"{times[-1]:g}. {cure}"
            )
        is_used = (times[1:] > self.start + slack) & (times[:-1] < self.end - slack)
        if (gap := np.diff(times)[is_used].max(initial=0)) > 1.01 * self._step:
            raise ValueError(
                f"The run looks back, but the times of `{self._argument}` are up to {gap:.3g} "
                f"apart, with steps of {self._step:.3g}. The past between them is lost. {cure}"
            )

    def at(self, times: Reals, params: Parameters) -> Array:
        known = self._times
        states = np.reshape(cast(Array, params[HISTORY]), (len(known), -1))
        if len(known) == 1:
            return states.repeat(len(times), axis=0)
        later = np.searchsorted(known[:-1], times).clip(1)
        share = ((times - known[later - 1]) / (known[later] - known[later - 1]))[:, None]
        return cast(Array, states[later - 1] + share * (states[later] - states[later - 1]))


def _step_of(result: xr.Dataset | xr.DataArray, grid: Grid) -> float:
    """The longest that it took. If it does not say, the present run's stand in."""
    dt = result.attrs.get("dt", grid.longest_step)
    return np.inf if str(dt) == "None" else float(dt)  # Without `dt`, its times were its steps.


def history_of(given: UserHistory, sde: SDE, grid: Grid) -> History | None:
    if isinstance(given, xr.Dataset) or (isinstance(given, xr.DataArray) and "time" in given.dims):
        return Earlier("history", given, sde, grid)
    return None if given is None else OfTheTime(given, sde.params)
