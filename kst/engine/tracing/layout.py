"""How an array of real or complex numbers lies in a list of real nodes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from kst import budgets
from kst.engine.ir import arrays
from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.operations import Shape, Value
from kst.engine.tracing.arrays import LargeArray, TracedArray, as_array, as_objects
from kst.engine.tracing.symbols import Complex, Real, parts_of, rearranged, symbol
from kst.types import Reals


class Form(NamedTuple):
    """How a graph holds arrays. Up to so many elements, each gets its own node."""

    unrolled: float

    def graph(self, limit: float = math.inf) -> Graph:
        return Graph(limit, self.unrolled)


# The first knows every zero, and the second has code that does not grow with the arrays.
BY_ELEMENT, BY_ARRAY = Form(math.inf), Form(budgets.UNROLLED_AMONG_LOOPS)


class Layout(NamedTuple):
    """In memory the elements lie in C order, each real part before its imaginary part.

    So do the nodes of a small array. One that `is_whole` has one flat node for each part.
    """

    shape: Shape
    is_complex: bool = False
    is_whole: bool = False

    @classmethod
    def of(cls, value: object, unrolled: float = math.inf) -> Self:
        array = value if isinstance(value, TracedArray) else np.asarray(value)
        return cls(array.shape, array.dtype.kind == "c", array.size > unrolled)

    def on(self, graph: "Graph | Form") -> Self:
        """As that graph holds such an array."""
        return self._replace(is_whole=math.prod(self.shape) > graph.unrolled)

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def size(self) -> int:
        """In real numbers."""
        return math.prod(self.shape) * self.parts

    @property
    def node_count(self) -> int:
        return self.parts if self.is_whole else self.size

    @property
    def node_shape(self) -> Shape:
        return (math.prod(self.shape),) if self.is_whole else ()

    def variables(self, graph: Graph) -> list[Node]:
        return [graph.variable(shape=self.node_shape) for _ in range(self.node_count)]

    def places(self, graph: Graph) -> Sequence[Node | int]:
        """Where in memory the numbers of each node lie."""
        if not self.is_whole:
            return range(self.size)
        first = arrays.count(graph, self.node_shape) * self.parts
        return [first + part for part in range(self.parts)]

    def read(self, graph: Graph, load: Callable[[Node | int], Node]) -> Any:
        return self.symbols([load(place) for place in self.places(graph)])

    def flatten(self, value: object) -> Reals:
        return np.array(value, dtype=complex if self.is_complex else float).ravel().view(float)

    def values(self, value: object) -> list[Value]:
        """What each node is for these numbers."""
        flat = self.flatten(value)
        return list(flat.reshape(-1, self.parts).T if self.is_whole else flat)

    def assemble(self, values: Sequence[Value]) -> Reals:
        """The inverse of `values`, as `flatten` would give it."""
        if self.is_whole:
            return np.stack([np.broadcast_to(x, self.node_shape) for x in values], -1).ravel()
        return np.array(values, dtype=float)

    def symbols(self, nodes: Sequence[Node]) -> Any:
        """The traced stand-in for an array or a number, which passes for one."""
        if self.is_whole:
            whole = rearranged(symbol(*nodes), lambda part: arrays.reshape(part, self.shape))
            return LargeArray.of(whole, self.shape)
        parts = (nodes[::2], nodes[1::2]) if self.is_complex else (nodes,)
        elements = np.fromiter(map(symbol, *parts), object).reshape(self.shape)
        return TracedArray(elements) if self.shape else elements[()]

    def nodes(self, value: object) -> list[Node]:
        dtype = Complex.dtype if self.is_complex else Real.dtype
        if self.is_whole:
            parts = parts_of(as_array(value).whole(), dtype)
            return [arrays.reshape(part, self.node_shape) for part in parts]
        return [part for x in as_objects(value).flat for part in parts_of(x, dtype)]

    def pick(self, nodes: Sequence[Node], entries: range, like: "Layout") -> list[Node]:
        """Some entries of the flattened array, as the nodes of an array `like` that."""
        if not self.is_whole:
            return [nodes[k * self.parts + part] for k in entries for part in range(self.parts)]
        if like.is_whole:
            return [arrays.every(node, entries) if node.shape else node for node in nodes]
        return [arrays.element(node, k) for k in entries for node in nodes]
