"""The values of the equation as nodes of a graph, which a traced step gets as symbols."""

import math

from kst import budgets
from kst.engine.ir.graph import Node, TooLarge, substitute
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.matrices import lower_triangle
from kst.engine.tracing.symbols import real_part, symbol
from kst.model.correlation import Circulant, Mixing
from kst.model.delays.past import PAST
from kst.model.fields import Fields
from kst.runtime.compiled.past import TracedPast
from kst.step.equation import EVERY_ENTRY
from kst.types import Array, Parameters


class TracedEvaluator:
    """Derivatives are taken at the point of `fields`, and moved from there to any other."""

    def __init__(self, fields: Fields, past: TracedPast | None = None):
        self.fields, self.code, self.past = fields, fields.code, past
        self._moved: dict[tuple[Node, ...], dict[Node, Node]] = {}  # substitutions, by point
        self._coefficients = 0

    def centred(self, y: Array, t: float) -> "TracedEvaluator":
        nodes = self.code.state.nodes(y)
        return TracedEvaluator(Fields(self.code, nodes, real_part(t), self.fields.row), self.past)

    @property
    def mixing(self) -> Mixing | None:
        code, graph, load = self.code, self.fields.graph, self.fields.mixing
        if code.noise_grid:
            return Circulant(Layout((code.n,)).on(graph).read(graph, load), code.noise_grid, code.m)
        return lower_triangle(graph, load, code.m) if code.is_correlated else None

    def call(
        self,
        role: str,
        y: Array,
        t: float,
        entries: slice = EVERY_ENTRY,
        extras: Parameters | None = None,
    ) -> Array:
        given: list[Node] = []
        for name, layout in self.code.extras_of(role).items():
            value = symbol(self.fields.past) if name == PAST else (extras or {})[name]
            given += layout.nodes(value(layout.size) if callable(value) else value)
        nodes, raises = self.fields.call(role, self.code.state.nodes(y), real_part(t), given)
        *nodes, raises = self._with_past([*nodes, raises], y, t)
        current_branch().raise_if(raises)
        result = self.fields.layout(role)
        chosen = range(math.prod(result.shape))[entries]
        layout = Layout((len(chosen),), result.is_complex).on(self.fields.graph)
        return self._vector(result.pick(nodes, chosen, layout), layout)

    def value_of(self, nodes: list[Node], y: Array, t: float, layout: Layout) -> Array:
        own_point = (*self.fields.y, self.fields.t)
        point = (*self.code.state.nodes(y), real_part(t))
        raises = self.fields.raises
        if point != own_point:
            if point not in self._moved:
                self._moved[point] = dict(zip(own_point, point, strict=True))
            *nodes, raises = substitute([*nodes, raises], self._moved[point])
        *nodes, raises = self._with_past([*nodes, raises], y, t)
        current_branch().raise_if(raises)
        return self._vector(nodes, layout)

    def _with_past(self, nodes: list[Node], y: Array, t: float) -> list[Node]:
        if not self.past:
            return nodes
        return self.past.supplied(nodes, self.fields.past, self.code.state.nodes(y), t)

    def _vector(self, nodes: list[Node], layout: Layout) -> Array:
        self._coefficients += len(nodes)
        most = budgets.COEFFICIENTS_PER_OPERATION * self.fields.graph.limit
        if self._coefficients > most:
            raise TooLarge(f"it takes more than {most:,} coefficients")
        return layout.symbols(nodes)
