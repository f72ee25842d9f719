"""The values of the equation as nodes of a graph, which a traced step gets as symbols."""

import numpy as np

from kst import budgets
from kst.engine.graph import Node, TooLarge, substitute
from kst.engine.tracing.branches import current_run
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.symbols import real_part
from kst.equation.fields import Fields
from kst.step.equation import EVERY_ENTRY
from kst.types import Array


class TracedEvaluator:
    """Derivatives are taken at the point of `fields`, and moved from there to any other."""

    def __init__(self, fields: Fields):
        self.fields, self.code = fields, fields.code
        self._moved: dict[tuple[Node, ...], dict[Node, Node]] = {}  # substitutions, by point
        self._coefficients = 0

    def centred(self, y: Array, t: float) -> "TracedEvaluator":
        nodes = self.code.state.nodes(y)
        return TracedEvaluator(Fields(self.code, nodes, real_part(t), self.fields.row))

    def call(self, role: str, y: Array, t: float, entries: slice = EVERY_ENTRY) -> Array:
        nodes, raises = self.fields.call(role, self.code.state.nodes(y), real_part(t))
        current_run().raise_if(raises)
        is_complex = self.fields.is_complex(role)
        if entries is not EVERY_ENTRY:
            nodes = list(np.array(nodes).reshape(-1, 2 if is_complex else 1)[entries].flat)
        return self._vector(nodes, is_complex)

    def value_of(self, nodes: list[Node], y: Array, t: float, is_complex: bool) -> Array:
        own_point = (*self.fields.y, self.fields.t)
        point = (*self.code.state.nodes(y), real_part(t))
        raises = self.fields.raises
        if point != own_point:
            if point not in self._moved:
                self._moved[point] = dict(zip(own_point, point, strict=True))
            *nodes, raises = substitute([*nodes, raises], self._moved[point])
        current_run().raise_if(raises)
        return self._vector(nodes, is_complex)

    def _vector(self, nodes: list[Node], is_complex: bool) -> Array:
        self._coefficients += len(nodes)
        most = budgets.COEFFICIENTS_PER_OPERATION * self.fields.graph.limit
        if self._coefficients > most:
            raise TooLarge(f"it takes more than {most:,} coefficients")
        length = len(nodes) // 2 if is_complex else len(nodes)
        return Layout((length,), is_complex).symbols(nodes)
