"""One of many values, by its number. Where they lie evenly in memory, only that one is read."""

from collections.abc import Sequence
from dataclasses import dataclass

from kst.engine.ir.arrays import Count, Reshape, View, strides_of
from kst.engine.ir.graph import ArrayOperation, Graph, Node, substitute, walk
from kst.engine.ir.operations import ARITHMETIC, COMMUTATIVE, Value

FEW = 3  # values, which are quicker to compare
DEEPEST = 4  # operations, between the values and memory


@dataclass(frozen=True)
class PickByNumber(ArrayOperation):
    """Of its further operands, that which the first one numbers, or else number 0.

    It stands only in a traced program. Replayed, when it is known where the values come from, it
    becomes ordinary operations.
    """

    def evaluate(self, *operands: Value) -> Value:
        number, *values = operands
        return values[int(number) if 0 <= number < len(values) else 0]

    def apply(self, graph: Graph, *operands: Node) -> Node:
        number, *values = operands
        if len(values) > FEW:
            is_inside = (number >= 0) & (number < len(values))
            if found := _picked(is_inside.select(number, 0.0).apply("to_int"), values, DEEPEST):
                return found
        found = values[0]
        for k, value in enumerate(values):
            found = number.equals(k).select(value, found)
        return found


def pick(number: Node, values: Sequence[Node]) -> Node:
    graph, operands = number.graph, (number, *values)
    if number.op == "constant" or any(x.shape for x in operands):
        return PickByNumber(()).apply(graph, *operands)
    return graph.node("array", operands, PickByNumber(()), "real")


def _picked(number: Node, values: Sequence[Node], depth: int) -> Node | None:
    """If the values are one formula of numbers in memory: that formula, of the picked numbers."""
    first = values[0]
    if len(set(values)) == 1:
        return first
    values = list(map(_as_load, values))
    if all(x.op == "load" and len(x.args) == 1 for x in values):
        return _picked_load(number, values)
    if not depth or first.op not in ARITHMETIC or any(x.op != first.op for x in values):
        return None
    columns = zip(*(_operands_like(x, first) for x in values), strict=True)
    operands = [_picked(number, column, depth - 1) for column in columns]
    return first.graph.make(first.op, *filter(None, operands)) if all(operands) else None


def _operands_like(node: Node, other: Node) -> Sequence[Node]:
    is_swapped = node.args[0] is other.args[-1] or node.args[-1] is other.args[0]
    return node.args[::-1] if node.op in COMMUTATIVE and is_swapped else node.args


def _picked_load(number: Node, loads: Sequence[Node]) -> Node | None:
    starts, offsets = zip(*(_start_and_offset(x.args[0]) for x in loads), strict=True)
    stride = offsets[1] - offsets[0]
    is_even = all(x == offsets[0] + k * stride for k, x in enumerate(offsets))
    if not is_even or len(set(starts)) > 1 or len({x.value for x in loads}) > 1:
        return None
    return number.graph.load(loads[0].value, starts[0] + number * stride + offsets[0])


def _start_and_offset(index: Node) -> tuple[Node, int]:
    if index.op == "constant":
        return index.graph.constant(0, "int"), index.value
    if index.op == "add":
        offset, start = sorted(index.args, key=lambda x: x.op != "constant")
        if offset.op == "constant":
            return start, offset.value
    return index, 0


def _as_load(node: Node) -> Node:
    """One element of an array that is read whole can be read by itself."""
    if not isinstance(node.value, View) or node.shape:
        return node
    [array] = node.args
    flat = sum(map(int.__mul__, node.value.starts, strides_of(array.shape)))
    array = array.args[0] if isinstance(array.value, Reshape) else array
    arrays = [x for x in walk([array], lambda x: not x.shape) if x.op == "array"]
    if array.op != "load" or len(arrays) != 1 or not isinstance(arrays[0].value, Count):
        return node
    return substitute([array], {arrays[0]: node.graph.constant(flat, "int")})[0]
