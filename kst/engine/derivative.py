"""Directional derivatives of a graph, as more nodes of the same graph."""

import math
from collections.abc import Callable

from kst.engine.arrays import reduce
from kst.engine.graph import Node, variables_in, walk
from kst.engine.operations import STEPWISE, NoRule

# The slope of y = f(x), from x and y.
SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "absolute": lambda x, y: (x > 0).select(1.0, (x < 0).select(-1.0, 0.0)),
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: 1 / (3 * y * y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: x.apply("exp"),
    "exp2": lambda x, y: math.log(2) * y,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "log2": lambda x, y: 1 / x * math.log2(math.e),
    "log10": lambda x, y: 1 / x * math.log10(math.e),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: x.apply("cosh"),
    "cosh": lambda x, y: x.apply("sinh"),
    "tanh": lambda x, y: 1 - y * y,
    "arcsin": lambda x, y: 1 / (1 - x * x).apply("sqrt"),
    "arccos": lambda x, y: -1 / (1 - x * x).apply("sqrt"),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "arcsinh": lambda x, y: 1 / (1 + x * x).apply("sqrt"),
    "arccosh": lambda x, y: 1 / (x * x - 1).apply("sqrt"),
    "arctanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * (-(x * x)).apply("exp"),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * (-(x * x)).apply("exp"),
}


class Derivative:
    """The derivative along a direction, which gives the rate of change of some variables."""

    def __init__(self, direction: dict[Node, Node]):
        self.known = {x: rate for x, rate in direction.items() if not rate.is_constant(0)}
        self.moving = variables_in(self.known)

    def __call__(self, root: Node) -> Node:
        zero = root.graph.zero
        if root.uses & self.moving:
            for node in walk([root], self._is_settled):
                if self._hides_motion(node):
                    raise NoRule("differentiate", node.op)
                rates = [self.known.get(arg, zero) for arg in node.args]
                at_rest = all(rate.is_constant(0) for rate in rates)
                self.known[node] = zero if at_rest else _chain_rule(node, *rates)
        return self.known.get(root, zero)

    def _hides_motion(self, node: Node) -> bool:
        """Whether a moving number reaches the node through a loop, memory or its own bits."""
        if node.op in ("result", "from_bits"):
            return True
        if node.op not in ("load", "load_lanes"):
            return False
        address = walk(node.args, lambda part: part.kind == "real" or not part.uses & self.moving)
        return any(part.kind == "effect" for part in address)

    def _is_settled(self, node: Node) -> bool:
        return node in self.known or node.kind != "real" or not node.uses & self.moving


def gradient(root: Node, inputs: list[Node]) -> list[Node]:
    """The derivatives of one number by all elements of some arrays, in one backward pass."""
    zero, moving = root.graph.zero, variables_in(inputs)
    weights = {root: root.graph.one}

    def is_at_rest(node: Node) -> bool:
        return node.kind != "real" or not node.uses & moving

    for node in reversed(walk([root], lambda node: node in inputs or is_at_rest(node))):
        weight = weights.get(node, zero)
        for k, arg in enumerate(node.args):
            if is_at_rest(arg) or weight is zero:
                continue
            if node.op == "array":
                part = node.value.pulled_back(node, weight, k)
            else:  # an operation on each element is its own transpose
                part = _chain_rule(
                    node, *(weight if j == k else zero for j in range(len(node.args)))
                )
                part = reduce("add", part, node.shape) if not arg.shape else part
            weights[arg] = weights.get(arg, zero) + part
    return [weights.get(node, zero) for node in inputs]


def _chain_rule(y: Node, da: Node, *others: Node) -> Node:
    zero = y.graph.zero
    if y.op in SLOPES:
        return _times(da, SLOPES[y.op](y.args[0], y))
    if y.op in STEPWISE or y.op == "seam":
        return zero
    if y.op == "array":
        return y.value.derivative(y, da, *others)
    if y.op == "negative":
        return _negated(da)
    if not others:
        raise NoRule("differentiate", y.op)
    a, b, db = y.args[0], y.args[1], others[0]
    match y.op:
        case "add":
            return _plus(da, db)
        case "subtract":
            return _plus(da, _negated(db))
        case "multiply" if a is b:
            return _times(da, a + a)
        case "multiply":
            return _plus(_times(da, b), _times(db, a))
        case "fma":
            return _plus(_plus(others[1], _times(da, b)), _times(db, a))
        case "divide":
            return _times(_plus(da, _times(db, -y)), 1 / b)
        case "power":
            slope = b.equals(0).select(0.0, b * a.apply("power", b - 1))
            growth = y.equals(0).select(0.0, y * a.apply("log"))
            return _plus(_times(da, slope), _times(db, growth))
        case "hypot":
            return _times(_plus(_times(da, a), _times(db, b)), 1 / y)
        case "arctan2":
            return _times(_plus(_times(da, b), _times(db, -a)), 1 / (a * a + b * b))
        case "fmod":
            return _plus(da, _times(db, -((a - y) / b).apply("rint")))
        case "copysign":
            return _times(da, y.graph.one.apply("copysign", a) * y.graph.one.apply("copysign", b))
        case "maximum" | "minimum":
            if da is zero:  # a tie goes to the flat side
                a, b, da, db = b, a, db, da
            return _either(a > b if y.op == "maximum" else a < b, da, db)
        case "select":
            return _either(a, db, others[1])
    raise NoRule("differentiate", y.op)


# On the flat side of a kink a rate is `select(condition, rate, 0)`. These helpers keep that guard
# outermost, so that the zero never meets an infinite slope, as in sqrt(maximum(x, 0)).


def _guard(rate: Node) -> Node | None:
    return rate.args[0] if rate.op == "select" and rate.args[2].is_constant(0) else None


def _either(condition: Node, if_true: Node, if_false: Node) -> Node:
    if if_true.is_constant(0):
        condition, if_true, if_false = ~condition, if_false, if_true
    if if_false.is_constant(0) and (guard := _guard(if_true)):
        condition, if_true = condition & guard, if_true.args[1]
    return condition.select(if_true, if_false)


def _times(rate: Node, factor: Node) -> Node:
    if guard := _guard(rate):
        return guard.select(rate.args[1] * factor, 0.0)
    return rate * factor


def _negated(rate: Node) -> Node:
    if guard := _guard(rate):
        return guard.select(-rate.args[1], 0.0)
    return rate if rate.is_constant(0) else -rate


def _plus(a: Node, b: Node) -> Node:
    if (first := _guard(a)) and (second := _guard(b)):
        return (first | second).select(a.args[1] + b.args[1] if first is second else a + b, 0.0)
    return a + b
