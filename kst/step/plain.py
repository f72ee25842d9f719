"""The equation and the noise on plain numbers, for schemes that run uncompiled."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from kst.engine.graph import Node, TraceError, evaluate
from kst.engine.normals import draw
from kst.equation.fields import Fields
from kst.equation.model import Model
from kst.integrals.words import Weights, Word
from kst.noise.sources import Source
from kst.noise.streams import Stream
from kst.step.diagonal import MAX_DENSE, Diagonal
from kst.step.noise import Expansions, Noise, checked_word, tail_slot
from kst.step.scheme import Equation

DIFFERENCE_STEP = 1e-4  # as a share of the noise's move in one step


class PlainEquation(Equation):
    """Calls the user's functions. Derivatives come from `fields`, if there are any."""

    def __init__(
        self,
        model: Model,
        fields: Fields | None,
        calculus: str,
        params: Mapping[str, Any],
        dt: float,
    ):
        self._model, self._fields, self._calculus, self._params = model, fields, calculus, params
        self.n, self.m = model.n, model.m
        self.is_additive, self.is_diagonal = (
            model.structure.is_additive,
            model.structure.is_diagonal,
        )
        self._shift = DIFFERENCE_STEP * math.sqrt(dt)
        self._point: tuple[bytes, float] | None = None
        self._known: dict[Node, Any] = {}

    def _call(self, role: str, y: Any, t: float) -> Any:
        function = self._model.functions[role]
        value = function(y, min(t, self._model.start.t_end), self._params)
        if value.shape != function.result.shape and value.size * function.result.size > 1:
            raise ValueError(
                f"`{role}` returned {function.result.shape}, but {value.shape} at t={t}."
            )
        if value.dtype.kind == "c" and not self._model.is_complex:
            raise TypeError(f"`{role}` turned complex at t={t}. If that is meant, make y0 complex.")
        return value if value.dtype.kind == "c" else value.astype(float, copy=False)

    def drift(self, y: Any, t: float) -> Any:
        drift = self._call("drift", y, t).reshape(self.n)
        if self._calculus == self._model.form.calculus or self.is_additive:
            return drift
        excess = (
            self._evaluate(self._fields.ito_excess, y, t) if self._fields else self._excess(y, t)
        )
        return drift + excess if self._calculus == "ito" else drift - excess

    def _excess(self, y: Any, t: float) -> Any:
        g = self.diffusion(y, t)
        if self.is_diagonal:
            return self._slope(self.diffusion, y, t, g.diagonal()).diagonal() / 2
        return sum(self._slope(self.diffusion, y, t, g[:, j])[:, j] for j in range(self.m)) / 2

    def _slope(self, function: Any, y: Any, t: float, direction: Any) -> Any:
        shift = self._shift * direction
        return (function(y + shift, t) - function(y - shift, t)) / (2 * self._shift)

    def diffusion(self, y: Any, t: float) -> Any:
        value = self._call("diffusion", y, t)
        if not self._model.form.is_declared_diagonal:
            return value.reshape(self.n, self.m)
        return Diagonal(value) if self.n > MAX_DENSE else np.diag(value.reshape(self.n))

    def derivative(self, word: Sequence[int], y: Any, t: float) -> Any:
        return self._evaluate(self._traced().dense_word(checked_word(word, self.m)), y, t)

    def vanishes(self, word: Sequence[int]) -> bool:
        return not self._traced().word(checked_word(word, self.m))

    def _traced(self) -> Fields:
        if self._fields is None:
            raise TraceError(f"The scheme needs derivatives, but {self._model.obstacle}.")
        return self._fields

    @cached_property
    def _buffers(self) -> dict[str, Any]:
        return self._model.buffers(self._params, {})

    def _evaluate(self, nodes: list[Node], y: Any, t: float) -> Any:
        fields, state = self._traced(), self._model.form.state.flatten(y)
        if self._point != (state.tobytes(), t):
            self._point = state.tobytes(), t
            self._known = dict(zip([*fields.y, fields.t], [*state, t], strict=True))
            if evaluate([fields.raises], self._known, self._buffers)[0]:
                self._call("drift", y, t), self._call("diffusion", y, t)  # for their own error
                raise TraceError(f"At t={t} the equation takes a branch that could not be traced.")
        values = np.array(evaluate(nodes, self._known, self._buffers), dtype=float)
        return values.view(complex) if self._model.is_complex else values

    def stop(self, y: Any, t: float) -> Any:
        return self._call("stop", y, t).reshape(())[()]

    def stop_loadings(self, y: Any, t: float) -> Any:
        if (fields := self._fields) and fields.form.stop:
            self._evaluate([], y, t)
            return np.array(evaluate(fields.stop_loadings, self._known, self._buffers), dtype=float)
        g = self.diffusion(y, t)
        return np.array(
            [self._slope(self.stop, y, t, g @ np.eye(1, self.m, j)[0]) for j in range(self.m)]
        )


class Batch:
    """The integrals of one path on some unit steps, computed together when first asked for."""

    def __init__(self, expansions: Expansions, source: Source, path: int, steps: range):
        self.expansions, self.source, self.paths, self.steps = (
            expansions,
            source,
            np.array([path]),
            steps,
        )
        self._coordinates: dict[int, Any] = {}
        self._tensors: dict[Weights, Any] = {}

    def normals(self, stream: Stream, slots: int) -> Any:
        return draw(self.source.key, stream, self.paths, self.steps, slots)[..., 0]

    def tensor(self, weights: Weights) -> Any:
        if weights not in self._tensors:
            size, basis = self.expansions.size(weights), self.expansions.basis
            if size not in self._coordinates:
                modes = self.source.modes(self.paths, self.steps, basis, size)
                self._coordinates[size] = modes.reshape(len(self.steps), size, -1).swapaxes(1, 2)
            zeta = self._coordinates[size]
            is_increment = weights == (0,)
            self._tensors[weights] = zeta[..., 0] if is_increment else basis.expand(weights, zeta)
        return self._tensors[weights]

    @cached_property
    def tails(self) -> Any:
        return self.normals(Stream.AREA_TAILS, self.expansions.m * (self.expansions.m - 1) // 2)

    @cached_property
    def bridges(self) -> Any:
        return self.normals(Stream.BRIDGE, 2)

    @cached_property
    def double_integrals(self) -> Any:
        """I(00) with its tails, for all pairs of noises at once."""
        expansions, result = self.expansions, self.tensor((0, 0)).copy()
        pairs = _pairs(expansions.m, expansions.tails)
        if pairs.size:
            spread = expansions.basis.lost_area(expansions.size((0, 0)))
            tails, (i, j) = spread * self.tails[:, tail_slot(*pairs)], pairs - 1
            result[:, i, j] += tails
            result[:, j, i] -= tails
        return result


@cache
def _all_pairs(m: int) -> Any:
    return np.array(np.triu_indices(m, 1)) + 1


def _pairs(m: int, chosen: frozenset[tuple[int, int]] | None) -> Any:
    return _all_pairs(m) if chosen is None else np.array(sorted(chosen), dtype=int).T


class PlainNoise(Noise):
    def __init__(self, batch: Batch, place: int, dt: float):
        super().__init__(batch.expansions, dt)
        self._batch, self._place = batch, place

    @property
    def dW(self) -> Any:
        return self._batch.tensor((0,))[self._place] * math.sqrt(self._dt)

    @property
    def bridge(self) -> Any:
        return self._batch.bridges[self._place]

    def _tensor(self, weights: Weights, is_ito: bool) -> Any:
        if len(weights) == 1:
            return self._batch.tensor(weights)[self._place]
        if weights == (0, 0):
            double = self._batch.double_integrals[self._place]
            return double - np.eye(len(double)) / 2 if is_ito else double
        return super()._tensor(weights, is_ito)

    def _truncated(self, word: Word, size: int) -> Any:
        indices, weights = zip(*word, strict=True)
        return self._batch.tensor(weights)[(self._place, *(i - 1 for i in indices))]

    def _tail(self, slot: int) -> Any:
        return self._batch.tails[self._place, slot]

    def _array(self, entries: list[Any]) -> Any:
        return np.array(entries)
