"""Parts of a function's slope that are cheap: its diagonal, and its constant linear terms."""

import itertools
from collections.abc import Sequence

from kst.engine.ir.arrays import Join, Move, Reduce, count, reshape
from kst.engine.ir.graph import Node, summed, variables_in, walk
from kst.engine.ir.operations import OPERATIONS
from kst.engine.transform.derivative import Derivative
from kst.engine.transform.evaluation import evaluate

# The slopes of an array's elements, each by one element of the input. The key holds its index.
Bands = dict[Node, Node]


def own_slopes(output: Node, argument: Node) -> Node:
    """Of each element of `output`, by the same element of `argument`. Both may be single numbers.

    What passes through a sum over many elements, or through a Fourier transform, is left out.
    """
    graph = output.graph
    if not argument.shape:
        return Derivative({argument: graph.one})(output)
    bands = {argument: {_indices(argument): graph.one}}
    for node in walk([output], lambda x: x is argument or not x.uses & argument.uses):
        bands[node] = _bands_of(node, [bands.get(arg, {}) for arg in node.args])
    own, total = reshape(_indices(argument), output.shape or (argument.size,)), graph.zero
    for sources, slopes in bands.get(output, {}).items():
        total += _where(sources.equals(own), slopes)
    return total


def _indices(array: Node) -> Node:
    return count(array.graph, array.shape).apply("to_real")


def _bands_of(node: Node, operands: list[Bands]) -> Bands:
    graph, operation = node.graph, node.value
    if isinstance(operation, Move):
        bands = operands[0].items()
        moved = ([operation.apply(graph, x, *node.args[1:]) for x in band] for band in bands)
        return summed([(sources, slopes) for sources, slopes in moved])
    if isinstance(operation, Join):
        none = graph.constant(-1.0), graph.zero
        layers = itertools.zip_longest(*(each.items() for each in operands), fillvalue=none)
        joined = ([operation.apply(graph, *x) for x in zip(*each, strict=True)] for each in layers)
        return summed([(sources, slopes) for sources, slopes in joined])
    rule = OPERATIONS[node.op].derivative if node.op in OPERATIONS else None
    if node.kind != "real" or not rule:
        return {}
    every = dict.fromkeys(itertools.chain(*operands))
    return {x: rule(node, *(each.get(x, graph.zero) for each in operands)) for x in every}


def _where(condition: Node, value: Node) -> Node:
    """Unless it rests on a table, the condition is known now."""
    if not any(node.op == "load" for node in walk([condition])):
        [holds] = evaluate([condition], {}, {})
        if holds.all() or not holds.any():
            return value if holds.all() else value.graph.zero
    return condition.select(value, 0.0)


def linear_terms(outputs: Sequence[Node], direction: dict[Node, Node]) -> list[Node]:
    """The terms that are linear in the keys of `direction`, with its values in their place."""
    moving, along = variables_in(direction), Derivative(direction)
    along.known |= direction
    for node in walk(outputs, lambda x: x in direction or not x.uses & moving):
        if not is_linear(node, [bool(arg.uses & moving) for arg in node.args]):
            along.known[node] = node.graph.zero
    return list(map(along, outputs))


def is_linear(node: Node, moves: list[bool]) -> bool:
    """In all the operands that move, together."""
    match node.op:
        case "multiply" | "fma":
            return not all(moves[:2])
        case "divide":
            return not moves[1]
        case "select":
            return not moves[0]
        case "array" if isinstance(node.value, Reduce):
            return node.value.op == "add"
        case "array" if isinstance(node.value, Move):
            return not any(moves[1:])
    return node.op in ("add", "subtract", "negative", "array")
