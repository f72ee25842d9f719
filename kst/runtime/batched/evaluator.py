"""The values of the equation for a block of paths, from one call of a vectorized function."""

import math
from functools import partial
from typing import Any, NoReturn, Self, cast

import numpy as np

from kst.engine.adapters.sparse import is_sparse
from kst.engine.stacked import Stacked, current_cases, plain
from kst.model.delays.past import PAST
from kst.model.model import Model
from kst.model.shapes import on_both_parts
from kst.precision import ROUNDING
from kst.runtime.plain.evaluator import PlainEvaluator
from kst.runtime.plain.past import PlainPast
from kst.step.equation import EVERY_ENTRY
from kst.types import Array, Parameters


class BatchedEvaluator:
    fields = None

    def __init__(self, model: Model, params: Parameters, past: PlainPast | None = None):
        self.past = past
        self.mixing, self._model, self._params = model.mixing_at(params), model, params
        self._single = PlainEvaluator(model, None, params)
        self._axes: dict[str, int] = {}  # of each function's result for one path

    def centred(self, y: Array, t: float) -> Self:
        return self

    def value_of(self, *args: object) -> NoReturn:
        raise NotImplementedError("There are no exact derivatives without a trace.")

    def call(
        self,
        role: str,
        y: Array,
        t: float,
        entries: slice = EVERY_ENTRY,
        extras: Parameters | None = None,
    ) -> Array:
        """The function sees only the paths that need it."""
        active = current_cases().active
        states = (
            np.broadcast_to(plain(y), (len(y), len(active)))
            if not isinstance(y, Stacked)
            else y.data
        )
        if not active.any():
            return np.zeros(math.prod(self._model.functions[role].result.shape))[entries]
        is_everyone = active.all()
        chosen = states if is_everyone else states[:, active]
        past = self.past and self.past.of_columns(np.flatnonzero(active))
        if isinstance(t, Stacked) or extras:  # no function is promised to take many of those
            each = (
                [_of_one_path(extras, int(k)) for k in np.flatnonzero(active)] if extras else None
            )
            found = self._one_by_one(
                role, chosen, np.broadcast_to(plain(t), len(active))[active], each, past
            )
        else:
            found = self._at_once(role, chosen, t, past)
        if found.shape[1] == 1 and chosen.shape[1] > 1:
            return found[entries, 0]
        if not is_everyone:
            everyone = np.zeros((len(found), len(active)), found.dtype)
            everyone[:, active] = found
            found = everyone
        return cast(Array, Stacked(found[entries]))

    def _one_by_one(
        self,
        role: str,
        states: Array,
        times: Any,
        extras: list[Parameters] | None = None,
        past: PlainPast | None = None,
    ) -> Array:
        count, found = states.shape[1], []
        each = zip(states.T, np.broadcast_to(times, count), extras or [{}] * count, strict=True)
        for k, (y, t, own) in enumerate(each):
            self._single.past = past and past.of_columns(past.columns[k : k + 1])
            found.append(self._single.call(role, y.copy(), t, EVERY_ENTRY, own))
        return np.array(found).T

    def _at_once(self, role: str, states: Array, t: float, past: PlainPast | None = None) -> Array:
        """With a column for each path, or one for all if the function ignores the state."""
        function = self._model.functions[role]
        call = function.call
        if role not in self._axes:
            self._axes[role] = call.raw(call.shaped(states[:, 0].copy()), t, self._params).ndim
        extras = {PAST: partial(past.look_up, role, t)} if past else None
        value = call.raw(call.shaped(states), t, self._params, extras)
        if is_sparse(value):
            return call.conform(value)[:, None]
        value = value[..., None] if value.ndim == self._axes[role] else value
        if role == "diffusion" and len(function.result.shape) == 1:
            if self._model.declares_diagonal:
                value = np.broadcast_to(value, (*(call.shape or (1,)), value.shape[-1]))
                value = on_both_parts(value.reshape(len(states), -1)) if function.pattern else value
            else:
                value = value.reshape(len(states), len(states), -1).diagonal().T
        if value.dtype.kind == "c" and not (self._model.is_complex or function.result.is_complex):
            raise TypeError(f"`{role}` turned complex at t={t}. If that is meant, make y0 complex.")
        return value.reshape(-1, value.shape[-1]).astype(np.result_type(value, float), copy=False)

    def check_promise(self, states: Array, t: float) -> None:
        """Compare each function on a few paths at once with single calls."""
        for role in (role for role in self._model.functions if not role.endswith(".then")):
            cure = "Mend it, or leave vectorized=True out."
            expected = self._one_by_one(role, states, t)
            if not np.array_equal(expected, self._one_by_one(role, states, t), equal_nan=True):
                continue  # it is random
            try:
                found = np.broadcast_to(self._at_once(role, states.copy(), t), expected.shape)
            except (ValueError, TypeError, IndexError) as error:
                raise ValueError(
                    f"With vectorized=True, `{role}` must take a state with a last axis of paths, "
                    f"and return one. On such a state it fails: {error}. {cure}"
                ) from error
            scale = np.nan_to_num(np.abs(expected), posinf=0).max()
            if not np.allclose(found, expected, 0, ROUNDING * scale, equal_nan=True):
                raise ValueError(
                    f"With vectorized=True, `{role}` gives other numbers on many paths at once "
                    f"than on each alone, at t={t:.6g}. Does it sum over the last axis? {cure}"
                )


def _of_one_path(extras: Parameters, k: int) -> Parameters:
    def own(value: Any) -> object:
        if callable(value):
            return lambda count: own(value(count))
        return value.data[..., k][()] if isinstance(value, Stacked) else value

    return {name: own(value) for name, value in extras.items()}
