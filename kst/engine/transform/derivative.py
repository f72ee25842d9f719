"""Directional derivatives of a graph, as more nodes of the same graph."""

from collections.abc import Sequence

from kst.engine.ir.arrays import Opaque, reduce
from kst.engine.ir.effects import READS, WRITES
from kst.engine.ir.graph import Node, substitute, variables_in, walk
from kst.engine.ir.operations import OPERATIONS, NoRule


class Derivative:
    """The derivative along a direction, which gives the rate of change of some variables.

    It cannot follow a number through memory, or through its own bits. The rate of what comes out
    is `_lost`, and a derivative that depends on that is refused.
    """

    def __init__(self, direction: dict[Node, Node]):
        self.known = {x: rate for x, rate in direction.items() if not rate.is_constant(0)}
        self.moving = variables_in(self.known)
        self._of_results: dict[Node, list[Node]] = {}  # for the nodes that have several
        self._joint: dict[Node, Node] = {}  # for each loop, the one that also carries its rates
        self._moving_buffers: set[str] = set()
        self._lost: list[Node] = []  # once it is needed

    def __call__(self, root: Node) -> Node:
        rate = self._rate(root)
        if rate.uses & variables_in(self._lost):
            raise NoRule("differentiate", "load or from_bits")
        return rate

    def with_values(self, roots: Sequence[Node]) -> tuple[list[Node], list[Node]]:
        """The roots and their rates, from the same loops, so that no effect happens twice."""
        both = self._in_joint_loops([*roots, *map(self, roots)], {})
        return both[: len(roots)], both[len(roots) :]

    def _in_joint_loops(self, nodes: list[Node], known: dict[Node, Node]) -> list[Node]:
        for loop, joint in self._joint.items():
            [known[loop]] = substitute([joint], known)
        return substitute(nodes, known)

    def _rate(self, root: Node) -> Node:
        zero = root.graph.zero
        if root.uses & self.moving:
            for node in walk([root], self._is_settled):
                rates = [self.known.get(arg, zero) for arg in node.args]
                if node.op not in OPERATIONS:
                    self.known[node] = self._through(node, rates)
                elif all(rate.is_constant(0) for rate in rates):
                    self.known[node] = zero
                else:
                    rule = OPERATIONS[node.op].derivative
                    self.known[node] = rule(node, *rates) if rule else self._lose(node)
        return self.known.get(root, zero)

    def _is_settled(self, node: Node) -> bool:
        is_stepwise = node.kind == "bool" or node.op == "to_int"
        return node in self.known or is_stepwise or not node.uses & self.moving

    def _lose(self, node: Node) -> Node:
        self._lost[:] = self._lost or [node.graph.variable()]
        return self._lost[0]

    def _through(self, node: Node, rates: list[Node]) -> Node:
        """Anything but an operation on single numbers."""
        zero, is_at_rest = node.graph.zero, all(rate.is_constant(0) for rate in rates)
        if node.op == "loop":
            self._through_loop(node)
        elif node.op in WRITES and not rates[1].is_constant(0):
            self._moving_buffers.add(node.value)
        elif node.op in READS and node.value in self._moving_buffers:
            return self._lose(node)
        elif node.op == "result" and node.args[0] in self._of_results:
            return self._of_results[node.args[0]][node.value]
        elif node.op == "array" and not is_at_rest:
            rate = node.value.derivative(node, *rates)
            if node.kind != "effect":
                return rate
            assert isinstance(node.value, Opaque)
            self._of_results[node] = node.value.results(rate)
        return zero

    def _through_loop(self, loop: Node) -> None:
        """A carried value moves if it starts so, or if a pass makes it depend on one that does."""
        body, graph = loop.value, loop.graph
        zero, rates = graph.zero, dict[int, Node]()  # a variable for each that moves, by its place
        first = changes = [self.known.get(x, zero) for x in body.initial]
        buffers = None
        while (new := _moving(changes) - rates.keys()) or buffers != self._moving_buffers:
            for k in sorted(new):
                rates[k] = graph.variable("real", body.carried[k].is_varying, body.carried[k].shape)
            buffers, inner = set(self._moving_buffers), Derivative({})
            inner.known = {x: self.known.get(x, zero) for x in body.inputs}
            inner.known |= {body.carried[k]: rate for k, rate in rates.items()}
            inner.moving = self.moving | variables_in([body.token, *inner.known])
            inner._moving_buffers, inner._lost = self._moving_buffers, self._lost
            *changes, _, _ = map(inner._rate, body.outputs)
        if not rates:
            return
        joint = body.carrying(
            list(rates.values()), [first[k] for k in rates], [changes[k] for k in rates]
        )
        known = {x: x for x in [*body.inputs, *joint.variables]}
        inner._in_joint_loops(joint.outputs, known)
        shared = joint.mapped(lambda x: known.get(x, x)).close()
        self._joint[loop] = own = shared.value.apply(graph, *shared.args)
        last = dict(zip(rates, own.value.results(own)[len(first) :], strict=True))
        self._of_results[loop] = [last.get(k, zero) for k in range(len(first))]


def _moving(rates: list[Node]) -> set[int]:
    return {k for k, rate in enumerate(rates) if not rate.is_constant(0)}


def gradient(root: Node, inputs: list[Node]) -> list[Node]:
    """The derivatives of one number by all elements of some arrays, in one backward pass."""
    zero, moving = root.graph.zero, variables_in(inputs)
    weights = {root: root.graph.one}

    def is_at_rest(node: Node) -> bool:
        return node.kind in ("int", "bool") or not node.uses & moving

    for node in reversed(walk([root], lambda node: node in inputs or is_at_rest(node))):
        weight = weights.get(node, zero)
        for k, arg in enumerate(node.args):
            if is_at_rest(arg) or weight is zero:
                continue
            if node.op == "array":
                part = node.value.pulled_back(node, weight, k)
            elif node.op in OPERATIONS and (rule := OPERATIONS[node.op].derivative):
                # An operation on each element is its own transpose.
                part = rule(node, *(weight if j == k else zero for j in range(len(node.args))))
                part = reduce("add", part, node.shape) if not arg.shape else part
            else:
                raise NoRule("take a gradient through", node.op)
            weights[arg] = weights.get(arg, zero) + part
    return [weights.get(node, zero) for node in inputs]
