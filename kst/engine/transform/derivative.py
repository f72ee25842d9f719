"""Derivatives of a graph without loops, as more nodes of the same graph.

`forward.py` and `reverse.py` take the same rules, `tangent_of` and `cotangent_of`, through loops.
"""

from collections.abc import Sequence

from kst.engine.ir.arrays import Opaque, reduce
from kst.engine.ir.effects import READS
from kst.engine.ir.graph import Node, variables_in, walk
from kst.engine.ir.operations import OPERATIONS, NoRule


def tangent_of(node: Node, tangents: Sequence[Node]) -> Node:
    """The tangent of an operation's result, from those of its operands."""
    if node.op == "array":
        return node.value.derivative(node, *tangents)
    if node.op == "result" and isinstance(node.args[0].value, Opaque):
        return node.args[0].value.results(tangents[0])[node.value]
    if node.op not in OPERATIONS or not (rule := OPERATIONS[node.op].derivative):
        raise NoRule("differentiate", node.op)
    return rule(node, *tangents)


def cotangent_of(node: Node, cotangent: Node, operand: int, at_rest: Sequence[Node]) -> Node:
    """The gradient of ``sum(cotangent * node)`` by one operand. `at_rest` has a zero for each."""
    if node.op == "array":
        return node.value.pulled_back(node, cotangent, operand)
    # An operation on each element is its own transpose.
    part = tangent_of(node, [cotangent if k == operand else zero for k, zero in enumerate(at_rest)])
    return part if node.args[operand].shape else reduce("add", part, node.shape)


def is_stepwise(node: Node) -> bool:
    """Whether it hands on no change, whatever its operands do."""
    return node.kind == "bool" or node.op == "to_int" or node.op in READS


class Derivative:
    """The derivative along a direction, which gives the tangents of some variables."""

    def __init__(self, direction: dict[Node, Node]):
        self.known = {x: tangent for x, tangent in direction.items() if not tangent.is_constant(0)}
        self.moving = variables_in(self.known)

    def __call__(self, root: Node) -> Node:
        zero = root.graph.zero
        if root.uses & self.moving:
            for node in walk([root], self._is_settled):
                tangents = [self.known.get(arg, zero) for arg in node.args]
                is_at_rest = all(tangent.is_constant(0) for tangent in tangents)
                self.known[node] = zero if is_at_rest else tangent_of(node, tangents)
        return self.known.get(root, zero)

    def _is_settled(self, node: Node) -> bool:
        return node in self.known or is_stepwise(node) or not node.uses & self.moving


def gradient(root: Node, inputs: list[Node]) -> list[Node]:
    """The derivatives of one number by all elements of some arrays, in one backward pass."""
    zero, moving = root.graph.zero, variables_in(inputs)
    cotangents = {root: root.graph.one}

    def is_at_rest(node: Node) -> bool:
        return node.kind in ("int", "bool") or not node.uses & moving

    for node in reversed(walk([root], lambda node: node in inputs or is_at_rest(node))):
        cotangent = cotangents.get(node, zero)
        for k, arg in enumerate(node.args):
            if not is_at_rest(arg) and cotangent is not zero:
                part = cotangent_of(node, cotangent, k, [zero] * len(node.args))
                cotangents[arg] = cotangents.get(arg, zero) + part
    return [cotangents.get(node, zero) for node in inputs]
