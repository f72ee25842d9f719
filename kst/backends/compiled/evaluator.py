"""The values of the equation as nodes of a graph, which a traced step gets as symbols."""

import math

import numpy as np

from kst import budgets
from kst.engine.graph import Node, TooLarge, substitute
from kst.engine.tracing.branches import current_run
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.symbols import real_part
from kst.equation.code import MIXING
from kst.equation.fields import Fields
from kst.step.equation import EVERY_ENTRY
from kst.types import Array, Parameters


class TracedEvaluator:
    """Derivatives are taken at the point of `fields`, and moved from there to any other."""

    def __init__(self, fields: Fields):
        self.fields, self.code = fields, fields.code
        self._moved: dict[tuple[Node, ...], dict[Node, Node]] = {}  # substitutions, by point
        self._coefficients = 0

    def centred(self, y: Array, t: float) -> "TracedEvaluator":
        nodes = self.code.state.nodes(y)
        return TracedEvaluator(Fields(self.code, nodes, real_part(t), self.fields.row))

    @property
    def mixing(self) -> Array | None:
        if not self.code.is_correlated:
            return None
        graph, m = self.fields.graph, self.code.m
        if m > min(graph.unrolled, budgets.UNROLLED_STATES):
            layout = Layout((m, m)).within(graph.unrolled)
            return layout.read(graph, lambda place: graph.load(MIXING, place))
        entries = [
            graph.load(MIXING, i * m + j) if j <= i else graph.zero for i, j in np.ndindex(m, m)
        ]
        return Layout((m, m)).symbols(entries)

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
            value = (extras or {})[name]
            given += layout.nodes(value(layout.size) if callable(value) else value)
        nodes, raises = self.fields.call(role, self.code.state.nodes(y), real_part(t), given)
        current_run().raise_if(raises)
        result = self.fields.layout(role)
        chosen = range(math.prod(result.shape))[entries]
        layout = Layout((len(chosen),), result.is_complex).within(self.code.unrolled)
        return self._vector(result.pick(nodes, chosen, layout.is_whole), layout)

    def value_of(self, nodes: list[Node], y: Array, t: float, layout: Layout) -> Array:
        own_point = (*self.fields.y, self.fields.t)
        point = (*self.code.state.nodes(y), real_part(t))
        raises = self.fields.raises
        if point != own_point:
            if point not in self._moved:
                self._moved[point] = dict(zip(own_point, point, strict=True))
            *nodes, raises = substitute([*nodes, raises], self._moved[point])
        current_run().raise_if(raises)
        return self._vector(nodes, layout)

    def _vector(self, nodes: list[Node], layout: Layout) -> Array:
        self._coefficients += len(nodes)
        most = budgets.COEFFICIENTS_PER_OPERATION * self.fields.graph.limit
        if self._coefficients > most:
            raise TooLarge(f"it takes more than {most:,} coefficients")
        return layout.symbols(nodes)
