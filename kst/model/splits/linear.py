"""The drift's linear part: each state's own rate, or an operator on a periodic grid."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from kst.engine.ir.arrays import Reshape, count, reshape
from kst.engine.ir.graph import Node, walk
from kst.engine.ir.operations import Shape
from kst.engine.transform.evaluation import evaluate
from kst.engine.transform.linear import linear_terms, own_slopes
from kst.model.code import ModelCode
from kst.model.fields import Fields
from kst.precision import ROUNDING
from kst.types import Array, Buffers

SHORTEST_AXIS, MOST_COMPONENTS = 4, 8  # of a periodic grid, and at each of its points


class LinearPart:
    """Slopes are taken by the state as the drift sees it, inside its bounds."""

    def __init__(self, fields: Fields):
        self._fields, self._drift = fields, fields.call("drift", fields.y, fields.t).value
        self._responses: dict[int, list[Node]] = {}
        self._inside = _within_bounds(self._drift, fields.y, fields.code)

    @cached_property
    def own_rates(self) -> list[Node]:
        if not self._fields.code.is_complex:
            return list(map(own_slopes, self._drift, self._inside))
        rates = []
        for k in range(0, len(self._drift), 2):  # Wirtinger's derivative
            (u, v), (x, y) = self._drift[k : k + 2], self._inside[k : k + 2]
            rates += [own_slopes(u, x) + own_slopes(v, y), own_slopes(v, x) - own_slopes(u, y)]
        return [0.5 * rate for rate in rates]

    @cached_property
    def terms(self) -> list[Node]:
        """Of the drift, that are linear."""
        return self._of(self._fields.y)

    def _of(self, vector: Sequence[Node]) -> list[Node]:
        shaped = [reshape(x, like.shape) for x, like in zip(vector, self._inside, strict=True)]
        return linear_terms(self._drift, dict(zip(self._inside, shaped, strict=True)))

    def response(self, place: int) -> list[Node]:
        """To an impulse in one state."""
        if place not in self._responses:
            self._responses[place] = self._of(self._impulse(place))
        return self._responses[place]

    def _impulse(self, place: int) -> list[Node]:
        graph, state = self._fields.graph, self._fields.code.state
        impulse = [graph.zero] * state.node_count
        if state.is_whole:
            impulse[0] = count(graph, state.shape).equals(place).apply("to_real")
        else:
            impulse[place * state.parts] = graph.one
        return impulse


def _within_bounds(drift: list[Node], y: list[Node], code: ModelCode) -> list[Node]:
    """Each function of an equation with bounds begins with ``minimum(maximum(y, low), high)``."""
    inside, nodes = list(y), walk(drift)
    for op, has_wall in zip(("maximum", "minimum"), code.split.walls, strict=False):
        clips = {_unshaped(x.args[0]): x for x in reversed(nodes) if x.op == op}
        is_clipped = [any(has_wall)] if code.state.is_whole else has_wall
        inside = [
            clips.get(x, x) if flag else x for x, flag in zip(inside, is_clipped, strict=True)
        ]
    return inside


def _unshaped(node: Node) -> Node:
    return node.args[0] if isinstance(node.value, Reshape) else node


def impulses(shape: Shape, axes: Shape) -> list[tuple[int, Array]]:
    """For each component of a field: the place of its middle point, and which states are its."""
    others = [1 if axis in axes else size for axis, size in enumerate(shape)]
    middle = [size // 2 if axis in axes else 0 for axis, size in enumerate(shape)]
    components = np.arange(math.prod(others)).reshape(others)
    return [
        (
            int(np.ravel_multi_index(tuple(np.add(index, middle)), shape)),
            components == components[index],
        )
        for index in np.ndindex(*others)
    ]


@lru_cache(16)
def fields_of(code: ModelCode) -> Fields:
    """For probes, so that a repeated call need not derive anything again."""
    return Fields.anywhere(code, math.inf)


class Probe:
    """The linear part in plain numbers, at one time."""

    def __init__(self, code: ModelCode, buffers: Buffers, t: float):
        self._fields, self._buffers, self._t = fields_of(code), buffers, t
        self._part = self._fields.derived(LinearPart)

    def terms(self, vector: Array) -> Array:
        return self._at(self._part.terms, vector)

    def own_rates(self, y: Array) -> Array:
        return self._at(self._part.own_rates, y)

    def _at(self, nodes: list[Node], y: Array) -> Array:
        fields, state = self._fields, self._fields.code.state
        known = dict(zip([*fields.y, fields.t], [*state.values(y), self._t], strict=True))
        values = state.assemble(evaluate(nodes, known, self._buffers))
        return (values.view(complex) if state.is_complex else values).reshape(y.shape)


def periodic_axes(probe: Probe, y0: Array) -> Shape:
    """Along which the linear terms couple all points alike, if that outweighs the other rates."""
    axes = tuple(
        k
        for k, size in enumerate(y0.shape)
        if size >= SHORTEST_AXIS and _shifts(probe, y0.shape, k)
    )
    if not axes or y0.size > MOST_COMPONENTS * math.prod(y0.shape[axis] for axis in axes):
        return ()
    coupling, linear_rates = 0.0, np.zeros(y0.shape, complex)
    for place, is_its in impulses(y0.shape, axes):
        response = probe.terms(1.0 * (np.arange(y0.size) == place).reshape(y0.shape)) * is_its
        linear_rates += response.flat[place] * is_its
        response.flat[place] = 0
        coupling = max(coupling, np.abs(response).sum())
    rates = np.nan_to_num(probe.own_rates(y0))  # to which a spectral operator adds nothing
    return axes if coupling > np.minimum(np.abs(rates - linear_rates), np.abs(rates)).max() else ()


def _shifts(probe: Probe, shape: Shape, axis: int) -> bool:
    """Whether the terms commute with a shift along the axis, but for rates of each state's own."""
    vectors = 1 + np.random.default_rng(0).random((2, *shape))
    images = [probe.terms(np.roll(x, 1, axis)) for x in vectors]
    rates = [
        (image - np.roll(probe.terms(x), 1, axis)) / np.roll(x, 1, axis)
        for x, image in zip(vectors, images, strict=True)
    ]
    return bool(np.abs(rates[0] - rates[1]).max() <= ROUNDING * np.abs(images).max())
