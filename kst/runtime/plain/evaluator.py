"""The values of the equation for one path, from plain calls of the user's functions."""

from functools import cached_property, partial
from typing import Self

import numpy as np

from kst.engine.ir.graph import Node, UntracedBranch
from kst.engine.ir.operations import Value
from kst.engine.tracing.layout import Layout
from kst.engine.transform.evaluation import evaluate
from kst.model.delays.past import PAST, recalls_in
from kst.model.fields import Fields
from kst.model.model import Model
from kst.runtime.plain.past import PlainPast
from kst.step.equation import EVERY_ENTRY
from kst.types import Array, Buffers, Parameters


class PlainEvaluator:
    def __init__(
        self, model: Model, fields: Fields | None, params: Parameters, past: PlainPast | None = None
    ):
        self.past = past
        self.code, self.fields, self.mixing = model.code, fields, model.mixing_at(params)
        self._model, self._params = model, params
        self._point: tuple[bytes, float] | None = None
        self._known: dict[Node, Value] = {}  # the nodes that have been computed at that point

    def centred(self, y: Array, t: float) -> Self:
        return self

    def call(
        self,
        role: str,
        y: Array,
        t: float,
        entries: slice = EVERY_ENTRY,
        extras: Parameters | None = None,
    ) -> Array:
        function = self._model.functions[role]
        if self.past and function.looks_back:
            extras = {**(extras or {}), PAST: partial(self.past.look_up, role, t)}
        value = function.call(y, t, self._params, extras)
        if value.ndim > len(function.result.shape) == 1 and role == "diffusion":
            value = value.diagonal()  # its trace has shown that the rest is zero
        if value.shape != function.result.shape and value.size * function.result.size > 1:
            raise ValueError(
                f"`{role}` returned {function.result.shape}, but {value.shape} at t={t}."
            )
        if value.dtype.kind != "c":
            value = value.astype(float, copy=False)
        elif not (self._model.is_complex or function.result.is_complex):
            raise TypeError(f"`{role}` turned complex at t={t}. If that is meant, make y0 complex.")
        return value.ravel() if entries is EVERY_ENTRY else value.ravel()[entries]

    def value_of(self, nodes: list[Node], y: Array, t: float, layout: Layout) -> Array:
        self._move_to(y, t)
        values = layout.assemble(self._evaluate(nodes, t))
        return values.view(complex) if layout.is_complex else values

    def _evaluate(self, nodes: list[Node], t: float) -> list[Value]:
        assert self.fields
        if self.past:
            self._known[self.fields.past] = self.past.longest
            for x in (x for x in recalls_in(nodes, self.fields.past) if x.node not in self._known):
                given = evaluate([x.lag, x.state, x.now], self._known, self._buffers)
                lag, state, now = (np.asarray(np.nan_to_num(each))[..., None] for each in given)
                value = self.past.recall(lag, state, x.part, now, t, x.is_of_the_noise)
                self._known[x.node] = np.broadcast_to(value[..., 0], x.node.shape)[()]
        return evaluate(nodes, self._known, self._buffers)

    def _move_to(self, y: Array, t: float) -> None:
        assert self.fields
        if self._point == (y.tobytes(), t):
            return
        self._point, state = (y.tobytes(), t), self.code.state.values(y)
        self._known = dict(zip([*self.fields.y, self.fields.t], [*state, t], strict=True))
        [raises] = self._evaluate([self.fields.raises], t)
        if raises:
            for role in "drift", "diffusion":  # for the user's own exception
                self.call(role, y, t)
            raise UntracedBranch(
                f"At t={t:.6g} the equation takes a branch that could not be traced"
            )

    @cached_property
    def _buffers(self) -> Buffers:
        return self._model.buffers(self._params, {})
