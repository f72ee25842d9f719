"""The operations that move or combine the elements of arrays.

Each has its shape, its meaning in NumPy, its derivative and its machine code in one class. For
machine code, an operation says how to find one element of its result; `lowering` makes the loops.
"""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from kst.engine.ir.effects import Room
from kst.engine.ir.graph import ArrayOperation, Graph, Node
from kst.engine.ir.loops import WIDTH, Loop
from kst.engine.ir.operations import Kind, Shape, Value


class Place:
    """One element of an array, by its index on each axis or by its `flat` index in C order."""

    def __init__(self, shape: Shape, flat: Node):
        self.shape, self.flat = shape, flat

    @classmethod
    def at(cls, graph: Graph, shape: Shape, axes: Sequence[Node]) -> Place:
        place = cls(shape, _weighted_sum(graph.constant(0, "int"), axes, strides_of(shape)))
        place.axes = tuple(axes)
        return place

    @cached_property
    def axes(self) -> tuple[Node, ...]:
        rest, found = self.flat, []
        for stride in strides_of(self.shape):
            found.append(rest if stride == 1 else rest.apply("quotient", stride))
            rest = rest - found[-1] * stride
        return tuple(found)


Reader = Callable[[Node, Place], Node]  # gives one element of a node


def strides_of(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def long_axis(shape: Shape) -> int | None:
    """The last one that can fill the lanes."""
    return next((axis for axis in reversed(range(len(shape))) if shape[axis] >= WIDTH), None)


def at_each_place(
    graph: Graph, shape: Shape, effects: Callable[[Place], list[Node]], in_order: bool = False
) -> Node:
    """Unless `in_order`, the effects of a place must not depend on those of any, its own too."""
    parallel = None if in_order else long_axis(shape)
    loops = [Loop(graph, WIDTH if axis == parallel else 0) for axis in range(len(shape))]
    body = effects(Place.at(graph, shape, [loop.index for loop in loops]))
    for loop, size in zip(loops[::-1], shape[::-1], strict=True):
        body = [loop.repeat(size, body)]
    return body[0]


def copy(x: Node, size: int, room: Room, read: Reader) -> Node:
    """Write `size` elements. A single number stands for all of them."""
    shape = x.shape or ((size,) if size > 1 else ())
    return at_each_place(x.graph, shape, lambda place: [room.write(place.flat, read(x, place))])


def _weighted_sum(start: Node, indices: Sequence[Node], weights: Sequence[int]) -> Node:
    terms = [index * weight for index, weight in zip(indices, weights, strict=True) if weight]
    return sum(terms, start)


class Move(ArrayOperation):
    """Each element of the result is one of the first operand."""

    def apply(self, graph: Graph, *operands: Node) -> Node:
        return super().apply(graph, *operands) if operands[0].shape else operands[0]

    @abstractmethod
    def origin(self, node: Node, place: Place, read: Reader) -> Place:
        """Where in the operand the element comes from."""


@dataclass(frozen=True)
class Reshape(Move):
    def apply(self, graph: Graph, *operands: Node) -> Node:
        [x] = operands
        x = x.args[0] if isinstance(x.value, Reshape) else x
        return x if x.shape == self.shape else super().apply(graph, x)

    def evaluate(self, *operands: Value) -> Value:
        return operands[0].reshape(self.shape)[()]

    def origin(self, node: Node, place: Place, read: Reader) -> Place:
        return Place(node.args[0].shape, place.flat)

    def pulled_back(self, node: Node, cotangent: Node, operand: int) -> Node:
        return reshape(cotangent, node.args[0].shape)


@dataclass(frozen=True)
class View(Move):
    """Slices, transposes, diagonals and broadcasts.

    On its axis k, the operand is read at ``starts[k] + steps[k] @ (the index in the result)``.
    """

    starts: Shape
    steps: tuple[Shape, ...]

    def apply(self, graph: Graph, *operands: Node) -> Node:
        """A run within one part of a join needs none of the others."""
        [x] = operands
        joined = x.args[0] if isinstance(x.value, Reshape) else x
        if isinstance(joined.value, Join) and (first := self._start_of_run(x.shape)) is not None:
            for part, size in zip(joined.args, joined.value.sizes, strict=True):
                if 0 <= first <= size - math.prod(self.shape):
                    run = range(first, first + math.prod(self.shape))
                    return reshape(every(part, run), self.shape) if part.shape else part
                first -= size
        return super().apply(graph, x)

    def _start_of_run(self, source: Shape) -> int | None:
        """If it is a run of neighbours, such as one element or one row."""
        strides = strides_of(source)
        if self.shape and np.dot(strides, self.steps).tolist() != list(strides_of(self.shape)):
            return None
        return int(np.dot(strides, self.starts))

    def evaluate(self, *operands: Value) -> Value:
        [x] = operands
        strides = np.dot(x.strides, self.steps).astype(int).tolist()
        corner = x[tuple(slice(start, None) for start in self.starts)]
        return as_strided(corner, self.shape, strides, writeable=False)[()]

    def origin(self, node: Node, place: Place, read: Reader) -> Place:
        graph = node.graph
        axes = [
            _weighted_sum(graph.constant(start, "int"), place.axes, steps)
            for start, steps in zip(self.starts, self.steps, strict=True)
        ]
        return Place.at(graph, node.args[0].shape, axes)

    def pulled_back(self, node: Node, cotangent: Node, operand: int) -> Node:
        graph, source = node.graph, node.args[0]
        if (before := self._start_of_run(source.shape)) is not None:
            sizes = [before, node.size, source.size - before - node.size]
            parts = list(itertools.compress([graph.zero, cotangent, graph.zero], sizes))
            return reshape(join(parts, [size for size in sizes if size]), source.shape)
        steps = np.array(self.steps)
        is_broadcast = ~steps.any(axis=0)
        cotangent = reduce("add", cotangent, self.shape, np.flatnonzero(is_broadcast).tolist())
        shape = tuple(np.compress(~is_broadcast, self.shape).tolist())
        steps = steps[:, ~is_broadcast]
        axes = steps.argmax(axis=0).tolist()
        is_transpose = math.prod(shape) == source.size and len(set(axes)) == len(axes)
        if is_transpose and np.array_equal(steps, np.eye(len(steps))[:, axes]):
            return spread(cotangent, source.shape, axes)
        view = View(shape, self.starts, tuple(map(tuple, steps.tolist())))
        return Scatter(source.shape).apply(
            graph, cotangent, view.apply(graph, count(graph, source.shape))
        )


@dataclass(frozen=True)
class Take(Move):
    """The elements of the first operand at the flat indices in the second."""

    def evaluate(self, *operands: Value) -> Value:
        return np.take(operands[0], operands[1])

    def origin(self, node: Node, place: Place, read: Reader) -> Place:
        return Place(node.args[0].shape, read(node.args[1], place))

    def pulled_back(self, node: Node, cotangent: Node, operand: int) -> Node:
        source, indices = node.args
        cotangent = cotangent if indices.shape else reduce("add", cotangent, self.shape)
        return Scatter(source.shape).apply(node.graph, cotangent, indices)


@dataclass(frozen=True)
class Count(ArrayOperation):
    """0, 1, 2 and so on, in C order."""

    def evaluate(self, *operands: Value) -> Value:
        return np.arange(math.prod(self.shape)).reshape(self.shape)


class Opaque(ArrayOperation):
    """It cannot give one element alone, so it writes all of its results to memory.

    With several, its own `shape` is empty, and `evaluate` gives a list.
    """

    reads_once = False  # each element of its operands, which then need not be stored

    @property
    def shapes(self) -> Sequence[Shape]:
        return [self.shape]

    def apply(self, graph: Graph, *operands: Node) -> Node:
        return graph.node("array", operands, self, "real" if len(self.shapes) == 1 else "effect")

    def results(self, node: Node) -> list[Node]:
        """If there are several."""
        return [node.graph.result(node, k, "real", shape) for k, shape in enumerate(self.shapes)]

    @abstractmethod
    def write(self, node: Node, rooms: Sequence[Room], read: Reader) -> list[Node]:
        """The effects that fill a room for each result."""


@dataclass(frozen=True)
class Join(Opaque):
    """Its real operands, flattened, one after another."""

    sizes: Shape
    reads_once = True

    def apply(self, graph: Graph, *operands: Node) -> Node:
        is_uniform = len(set(operands)) == 1 and not operands[0].shape
        return operands[0] if is_uniform else super().apply(graph, *operands)

    def evaluate(self, *operands: Value) -> Value:
        parts = zip(operands, self.sizes, strict=True)
        return np.concatenate(
            [np.ravel(x) if np.ndim(x) else np.full(size, x) for x, size in parts]
        )

    def write(self, node: Node, rooms: Sequence[Room], read: Reader) -> list[Node]:
        [room], offsets = rooms, itertools.accumulate(self.sizes, initial=0)
        parts = zip(node.args, self.sizes, offsets, strict=False)
        return [copy(x, size, room._replace(start=room.place(k)), read) for x, size, k in parts]

    def pulled_back(self, node: Node, cotangent: Node, operand: int) -> Node:
        first, size, part = sum(self.sizes[:operand]), self.sizes[operand], node.args[operand]
        if size == 1:
            return element(cotangent, first)
        own = every(cotangent, range(first, first + size)) if cotangent.shape else cotangent
        return reshape(own, part.shape) if part.shape else reduce("add", own, (size,))


@dataclass(frozen=True)
class Scatter(Opaque):
    """Zeros, with the first operand added at the flat indices in the second: `Take`, transposed."""

    reads_once = True

    def evaluate(self, *operands: Value) -> Value:
        sums = np.zeros(self.shape)
        np.add.at(sums.ravel(), operands[1], operands[0])
        return sums

    def write(self, node: Node, rooms: Sequence[Room], read: Reader) -> list[Node]:
        terms, indices = node.args
        first = Place(indices.shape, node.graph.constant(0, "int"))
        room = rooms[0].after(read(terms, first), read(indices, first))  # anew for new operands
        room = room.after(copy(node.graph.zero, node.size, room, read))

        def add(place: Place) -> list[Node]:
            return [room.add(read(indices, place), read(terms, place))]

        return [at_each_place(node.graph, indices.shape, add, in_order=True)]


@dataclass(frozen=True)
class Reduce(ArrayOperation):
    """The sum, maximum or minimum over some axes of a real operand of the shape `source`.

    Machine code takes the terms in C order, or else in `Strands`. That depends on the shapes alone,
    and so is the same whichever way the lanes run.
    """

    op: str
    source: Shape
    axes: Shape

    @property
    def terms(self) -> int:
        return math.prod(self.source[axis] for axis in self.axes)

    def apply(self, graph: Graph, *operands: Node) -> Node:
        [x] = operands
        if x.shape:
            return super().apply(graph, x)
        return x * self.terms if self.op == "add" else x

    def evaluate(self, *operands: Value) -> Value:
        return getattr(np, self.op).reduce(operands[0], self.axes)

    def derivative(self, node: Node, *tangents: Node) -> Node:
        if self.op == "add":
            return self.apply(node.graph, *tangents)
        is_extreme = node.args[0].equals(self._spread(node))
        total, count = (
            reduce("add", is_extreme.select(x, 0.0), self.source, self.axes)
            for x in (tangents[0], node.graph.one)
        )
        return total / count

    def pulled_back(self, node: Node, cotangent: Node, operand: int) -> Node:
        if self.op == "add":
            return self._spread(cotangent)
        shares = node.args[0].equals(self._spread(node)).apply("to_real")
        return shares * self._spread(cotangent / reduce("add", shares, self.source, self.axes))

    def _spread(self, x: Node) -> Node:
        return spread(x, self.source, [k for k in range(len(self.source)) if k not in self.axes])

    def first(self, graph: Graph) -> Node:
        return graph.constant({"add": 0.0, "maximum": -math.inf, "minimum": math.inf}[self.op])

    def including(self, total: Node, node: Node, place: Place, term: Node, read: Reader) -> Node:
        """The total so far, with one more of the terms of the element at `place`."""
        if self.shape:
            kept = iter(place.axes)
            reduced = iter(Place(tuple(self.source[axis] for axis in self.axes), term).axes)
            axes = [next(reduced if k in self.axes else kept) for k in range(len(self.source))]
            value = read(node.args[0], Place.at(node.graph, self.source, axes))
        else:
            value = read(node.args[0], Place(self.source, term))
        return _fused_sum(total, value) if self.op == "add" else total.apply(self.op, value)


@dataclass(frozen=True)
class Strands(Reduce):
    """The first stage of a reduction with few results, so that the lanes can share its terms.

    It has a last axis of `WIDTH` partial results, which take the terms in turn. Those left over at
    the end go to the last ones.
    """

    @classmethod
    def of(cls, whole: Reduce) -> Self:
        return cls((*whole.shape, WIDTH), whole.op, whole.source, whole.axes)

    @property
    def terms(self) -> int:
        return -(-super().terms // WIDTH)

    def including(self, total: Node, node: Node, place: Place, term: Node, read: Reader) -> Node:
        whole = Reduce(self.shape[:-1], self.op, self.source, self.axes)
        *axes, strand = place.axes
        own = partial(whole.including, total, node, Place.at(node.graph, whole.shape, axes))
        start, last = term * WIDTH, whole.terms - WIDTH
        if not whole.terms % WIDTH:
            return own(start + strand, read)
        number = (start > last).select(last, start) + strand
        return (number < start).select(total, own(number, read))


def _fused_sum(total: Node, term: Node) -> Node:
    """Products enter unrounded, as they do in NumPy's matrix products."""
    if term.op == "multiply":
        return term.args[0].apply("fma", term.args[1], total)
    if term.op in ("add", "subtract") and all(part.op == "multiply" for part in term.args):
        a, b = term.args[1].args
        return (a if term.op == "add" else -a).apply("fma", b, _fused_sum(total, term.args[0]))
    return total + term


def count(graph: Graph, shape: Shape) -> Node:
    return Count(shape).apply(graph) if shape else graph.constant(0, "int")


def table(graph: Graph, values: Value, kind: Kind = "real") -> Node:
    """An array of constants."""
    first = values.flat[0]
    if first == values.flat[-1] and (values == first).all():
        return graph.constant(first, kind)
    return graph.load("tables", count(graph, values.shape) + graph.table(values, kind), kind)


def start_of_table(node: Node) -> int | None:
    """In its buffer, if the node is what `table` gives."""
    if node.op != "load" or not node.shape:
        return None
    [index] = node.args
    *start, numbers = sorted(index.args, key=lambda x: x.shape) if index.op == "add" else [index]
    is_table = isinstance(numbers.value, Count) and all(x.op == "constant" for x in start)
    return sum(x.value for x in start) if is_table else None


def reshape(x: Node, shape: Shape) -> Node:
    return Reshape(shape).apply(x.graph, x)


def spread(x: Node, shape: Shape, axes: Sequence[int]) -> Node:
    """Broadcast `x`, so that its axes become these axes of `shape`."""
    if not x.shape or (x.shape == shape and list(axes) == list(range(len(shape)))):
        return x
    steps = tuple(
        tuple(int(axis == own and size > 1) for axis in range(len(shape)))
        for own, size in zip(axes, x.shape, strict=True)
    )
    return View(shape, (0,) * len(steps), steps).apply(x.graph, x)


def broadcast(x: Node, shape: Shape) -> Node:
    return spread(x, shape, range(len(shape) - len(x.shape), len(shape)))


def every(x: Node, places: range) -> Node:
    """Some evenly spaced elements, by their flat indices."""
    flat = reshape(x, (x.size,))
    if places == range(x.size):
        return flat
    return View((len(places),), (places.start,), ((places.step,),)).apply(x.graph, flat)


def element(x: Node, flat_index: int) -> Node:
    if not x.shape:
        return x
    starts = tuple(map(int, np.unravel_index(flat_index, x.shape)))
    return View((), starts, ((),) * len(starts)).apply(x.graph, x)


def take(x: Node, indices: NDArray[np.int64]) -> Node:
    """The elements at some flat indices, by the simplest operation that finds them."""
    if not x.shape or not indices.ndim:
        return element(x, int(indices.flat[0]))
    view = _as_view(x.shape, indices)
    is_whole = indices.size == x.size and np.array_equal(indices.ravel(), np.arange(x.size))
    if is_whole and not (view and _long_axes(x.shape) == _long_axes(indices.shape)):
        return reshape(x, indices.shape)
    if is_whole and indices.shape == x.shape:
        return x
    if view:
        return view.apply(x.graph, x)
    return Take(indices.shape).apply(x.graph, x, table(x.graph, indices, "int"))


def _long_axes(shape: Shape) -> list[int]:
    return [size for size in shape if size > 1]


def _as_view(source: Shape, indices: NDArray[np.int64]) -> View | None:
    shape = indices.shape
    starts = np.array(np.unravel_index(indices.flat[0], source))
    neighbours = [
        stride * (size > 1) for stride, size in zip(strides_of(shape), shape, strict=True)
    ]
    steps = np.array(np.unravel_index(indices.flat[neighbours], source)) - starts[:, None]
    moves = steps * (np.array(shape) - 1)
    lowest, highest = starts + moves.clip(max=0).sum(axis=1), starts + moves.clip(0).sum(axis=1)
    if (lowest < 0).any() or (highest >= source).any():
        return None
    flat_steps = np.dot(strides_of(source), steps)
    expected = sum(map(np.multiply, flat_steps, np.indices(shape, sparse=True)), indices.flat[0])
    if not np.array_equal(indices, expected):
        return None
    return View(shape, tuple(starts.tolist()), tuple(map(tuple, steps.tolist())))


def join(parts: Sequence[Node], sizes: Sequence[int]) -> Node:
    return Join((sum(sizes),), tuple(sizes)).apply(parts[0].graph, *parts)


def reduce(op: str, x: Node, source: Shape, axes: Sequence[int] | None = None) -> Node:
    axes = tuple(range(len(source)) if axes is None else sorted(axes))
    shape = tuple(size for axis, size in enumerate(source) if axis not in axes)
    return Reduce(shape, op, source, axes).apply(x.graph, x) if axes else x


def anywhere(condition: Node) -> Node:
    """Whether it holds for some element."""
    if not condition.shape:
        return condition
    return reduce("maximum", condition.apply("to_real"), condition.shape) > 0
