"""Expression graphs: the form in which kst differentiates and compiles a calculation.

A node is one operation on earlier nodes. Equal expressions are one node, so nothing is computed
twice. A node with a shape is a whole array, and arithmetic acts on each of its elements. A node
without one stands, beside arrays, for the same number everywhere. A node with several results, such
as a loop, has a "result" node for each.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kst.engine.ir.operations import (
    COMMUTATIVE,
    COSTS,
    MEANING,
    ON_NUMBERS,
    OPERATIONS,
    Kind,
    NoRule,
    Shape,
    Value,
)
from kst.types import Reals


class TraceError(TypeError):
    """A function could not be turned into compiled code; the message says where and why."""


class TooLarge(TraceError):
    """A graph has outgrown its budget."""


class UnfitTrace(TraceError):
    """A run has shown that a trace cannot stand in for its function."""

    def __init__(self, reason: str, advice: str = "."):
        super().__init__(reason, advice)
        self.reason = reason

    def __str__(self) -> str:
        return "".join(self.args)


class WrongTrace(UnfitTrace):
    """A trace has given other numbers than its function."""


class UntracedBranch(UnfitTrace):
    """A run has come to where only plain Python knows the function's value."""


Key = TypeVar("Key")
Operator = Callable[["Node", "Node | float"], "Node"]
COMPOUND = {"array", "loop"}  # The `value` of such a node knows its shape, and can `apply` itself.


def _operator(op: str, reflected: bool = False) -> Operator:
    if reflected:
        return lambda self, other: self.graph.make(op, other, self)
    return lambda self, other: self.graph.make(op, self, other)


class Node:
    """One operation on earlier nodes. `uses` has a bit for each variable that it depends on."""

    __slots__ = ("args", "graph", "id", "kind", "op", "shape", "uses", "value")
    __array_ufunc__ = None
    uses: int
    shape: Shape

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], value: Any, kind: Kind):
        self.graph, self.op, self.args, self.value, self.kind = graph, op, args, value, kind
        self.id = len(graph.nodes)
        uses = 0
        shape: Shape = ()
        for arg in args:
            uses |= arg.uses
            shape = shape or arg.shape
        self.uses, self.shape = uses, value.shape if op in COMPOUND else shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def parts(self) -> Sequence[Node]:
        """The operands, or for a loop what it is made of."""
        return self.value.parts if self.op == "loop" else self.args

    @property
    def is_loop_result(self) -> bool:
        return self.op == "result" and self.args[0].op == "loop"

    @property
    def is_varying(self) -> bool:
        """Whether a variable differs between vector lanes."""
        return bool(self.uses & self.graph.varying)

    __add__: ClassVar[Operator] = _operator("add")
    __sub__: ClassVar[Operator] = _operator("subtract")
    __mul__: ClassVar[Operator] = _operator("multiply")
    __truediv__: ClassVar[Operator] = _operator("divide")
    __radd__: ClassVar[Operator] = _operator("add", reflected=True)
    __rsub__: ClassVar[Operator] = _operator("subtract", reflected=True)
    __rmul__: ClassVar[Operator] = _operator("multiply", reflected=True)
    __rtruediv__: ClassVar[Operator] = _operator("divide", reflected=True)
    __lt__, __gt__ = _operator("less"), _operator("less", reflected=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", reflected=True)
    equals = _operator("equal")
    __and__, __or__ = _operator("bitwise_and"), _operator("bitwise_or")
    __xor__ = _operator("bitwise_xor")
    __lshift__, __rshift__ = _operator("left_shift"), _operator("right_shift")

    def __neg__(self) -> Node:
        return self.apply("negative")

    def __abs__(self) -> Node:
        return self.apply("absolute")

    def __invert__(self) -> Node:
        return self.apply("invert")

    def apply(self, op: str, *others: Node | float) -> Node:
        return self.graph.make(op, self, *others)

    def select(self, if_true: Node | float, if_false: Node | float) -> Node:
        return self.graph.make("select", self, if_true, if_false)

    def is_constant(self, value: float) -> bool:
        return self.op == "constant" and self.value == value


@dataclass(frozen=True)
class ArrayOperation(ABC):
    """The `value` of an "array" node, which moves or combines elements. See `arrays`."""

    shape: Shape  # of the result

    def apply(self, graph: Graph, *operands: Node) -> Node:
        return graph.node("array", operands, self, operands[0].kind if operands else "int")

    @abstractmethod
    def evaluate(self, *operands: Value) -> Value:
        """With NumPy."""

    def derivative(self, node: Node, *tangents: Node) -> Node:
        """Most are linear in their real operands. The others are indices."""
        pairs = zip(node.args, tangents, strict=True)
        return self.apply(node.graph, *(x if x.kind == "int" else dx for x, dx in pairs))

    def pulled_back(self, node: Node, cotangent: Node, operand: int) -> Node:
        """The gradient by one operand of ``sum(cotangent * node)``."""
        raise NoRule("take a gradient through", type(self).__name__)


class Graph:
    """Builds nodes, and folds what is known.

    Tracing gives each element of an array its own node, up to `unrolled` elements.

    Inside `exactly()`, every operation rounds and fails as in NumPy. Outside, numbers are taken
    to be finite: `0 * x` and `x - x` vanish, and a product fuses with a sum.
    """

    def __init__(self, limit: float = np.inf, unrolled: float = np.inf):
        self.limit, self.size, self.unrolled = limit, 0, unrolled
        self.nodes: dict[tuple[Hashable, ...], Node] = {}
        self.tables: list[Reals] = []
        self.table_starts: dict[bytes, int] = {}
        self.rare: set[Node] = set()  # arrays of flags, of which few are likely to be set
        self.scratch = 0
        self.variables = 0
        self.exact = False
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.false, self.true = self.constant(False, "bool"), self.constant(True, "bool")
        self.lane = self.variable("int")
        self.lanes = self.node("lanes", (), "", "int")
        self.varying = self.lane.uses
        self.beginning = self.node("after", (), "", "effect")  # the token before any effect

    @contextmanager
    def exactly(self, exact: bool = True) -> Iterator[None]:
        before, self.exact = self.exact, exact
        try:
            yield
        finally:
            self.exact = before

    def node(self, op: str, args: tuple[Node, ...], value: Hashable, kind: Kind) -> Node:
        """The node with these parts, as it stands."""
        key = (op, args, value, kind)
        found = self.nodes.get(key)
        if found is None:
            self.check_room(0)
            self.size += COSTS.get(op, 1)
            found = self.nodes[key] = Node(self, op, args, value, kind)
        return found

    def check_room(self, count: int) -> None:
        if self.size + count > self.limit:
            raise TooLarge(f"it takes more than {self.limit:,} operations")

    def constant(self, value: float, kind: Kind = "real") -> Node:
        value = float(value) if kind == "real" else int(value)
        node = self.node("constant", (), repr(value), kind)  # repr tells -0.0 from 0.0
        node.value = value
        return node

    def variable(self, kind: Kind = "real", varying: bool = False, shape: Shape = ()) -> Node:
        """A new unknown; a varying one differs between vector lanes."""
        node = self.node("variable", (), self.variables, kind)
        node.uses, node.shape = 1 << self.variables, shape
        self.variables += 1
        if varying:
            self.varying |= node.uses
        return node

    def argument(self, name: str) -> Node:
        """An integer that is given when the kernel is called."""
        return self.node("argument", (), name, "int")

    def result(self, node: Node, place: int, kind: Kind = "real", shape: Shape = ()) -> Node:
        result = self.node("result", (node,), place, kind)
        result.shape = shape
        return result

    def load(self, buffer: str, index: Node | int, kind: Kind = "real") -> Node:
        """From a buffer that the program does not write to. For others, see `effects.py`."""
        return self.node("load", (self.as_node(index, "int"),), buffer, kind)

    def after(self, *nodes: Node) -> Node:
        """The token for the moment at which these effects have happened, and values are known."""
        nodes = tuple(dict.fromkeys(node for node in nodes if node is not self.beginning))
        if len(nodes) == 1 and nodes[0].kind == "effect" and not nodes[0].shape:
            return nodes[0]
        token = self.node("after", nodes, "", "effect")
        token.shape = ()
        return token

    def table(self, values: ArrayLike, kind: Kind = "real") -> int:
        """Put numbers in the buffer "tables", and return where they start."""
        flat = np.array(values, np.int64 if kind == "int" else float, order="C").ravel().view(float)
        start = self.table_starts.get(key := flat.tobytes())
        if start is None:
            start = self.table_starts[key] = sum(map(len, self.tables))
            self.tables.append(flat)
        return start

    def as_node(self, value: Node | float, kind: Kind = "real") -> Node:
        return value if isinstance(value, Node) else self.constant(value, kind)

    def make(self, op: str, *operands: Node | float) -> Node:
        """Apply an operation. Plain numbers take the kind of the nodes beside them."""
        if op not in OPERATIONS:
            raise NoRule("make", op)
        kind: Kind = "real"
        for operand in operands[1:] if op == "select" else operands:
            if type(operand) is Node:
                kind = operand.kind
        args = tuple([x if isinstance(x, Node) else self.constant(x, kind) for x in operands])
        kind = OPERATIONS[op].kind or kind
        if args[0].op == "constant" and op in ON_NUMBERS and all(x.op == "constant" for x in args):
            with np.errstate(all="ignore"):
                return self.constant(MEANING[op](*(arg.value for arg in args)), kind)
        simpler = _identity(op, args)
        if simpler is None and not self.exact and kind == "real":
            simpler = _finite_identity(op, args)
        if simpler is not None:
            return simpler
        if op in COMMUTATIVE and args[0].id > args[1].id:
            args = args[::-1]
        return self.node(op, args, None, kind)

    def rebuild(self, node: Node, args: tuple[Node, ...]) -> Node:
        """The same operation on other operands."""
        if args == node.args:
            return node
        if node.op in ON_NUMBERS and any(arg.op == "constant" for arg in args):
            return self.make(node.op, *args)
        if node.op in COMPOUND:
            return node.value.apply(self, *args)
        if node.op == "result":
            return self.result(args[0], node.value, node.kind, node.shape)
        if node.op == "after":
            return self.after(*args)
        return self.node(node.op, args, node.value, node.kind)


def _is_nothing(term: Node) -> bool:
    """Zero, or zero times an input or a flag. Those are finite, so sparse matrices cost little."""
    if term.op == "multiply" and term.args[0].is_constant(0):
        return term.args[1].op in ("variable", "to_real")
    return term.is_constant(0)


def _identity(op: str, args: tuple[Node, ...]) -> Node | None:
    """Rewrites that hold for NaN and infinity too."""
    a, b = args[0], args[-1]
    match op:
        case "add" if _is_nothing(a):
            return b
        case "add" | "subtract" if _is_nothing(b):
            return a
        case "multiply" if a.is_constant(1):
            return b
        case "multiply" | "divide" if b.is_constant(1):
            return a
        case "maximum" | "minimum" if b.is_constant(-math.inf if op == "maximum" else math.inf):
            return a
        case "negative" | "invert" if a.op == op:
            return a.args[0]
        case "less" if a.is_constant(0) and b.op == "to_real" and b.args[0].kind == "bool":
            return b.args[0]
        case "select" if args[1] is args[2]:
            return args[1]
        case "select" if a.op == "constant":
            return args[1] if a.value else args[2]
        case "bitwise_and" | "bitwise_or" if a.kind == "bool":
            neutral = op == "bitwise_and"
            if a is b or b.is_constant(neutral) or a.is_constant(not neutral):
                return a
            if a.is_constant(neutral) or b.is_constant(not neutral):
                return b
    return None


def _finite_identity(op: str, args: tuple[Node, ...]) -> Node | None:
    """Rewrites that hold, to rounding, for finite numbers."""
    a, b = args[0], args[-1]
    graph = a.graph
    match op:
        case "multiply" if a.is_constant(0) or b.is_constant(0):
            return graph.zero
        case "multiply" if a is b and a.op == "absolute":
            return a.args[0].args[0] if a.args[0].op == "sqrt" else a.args[0] * a.args[0]
        case "divide" if a.is_constant(0):
            return graph.zero
        case "subtract" if a is b:
            return graph.zero
        case "subtract" if a.is_constant(0):
            return -b
        case "add" if b.op == "multiply":
            return graph.make("fma", *b.args, a)
        case "add" if a.op == "multiply":
            return graph.make("fma", *a.args, b)
        case "subtract" if b.op == "multiply":
            return graph.make("fma", -b.args[0], b.args[1], a)
    return None


def variables_in(nodes: Iterable[Node]) -> int:
    """The variables on which any of the nodes depends, with a bit for each."""
    uses = 0
    for node in nodes:
        uses |= node.uses
    return uses


def summed(terms: Iterable[tuple[Key, Node]]) -> dict[Key, Node]:
    """Add up the nodes that have the same key."""
    totals: dict[Key, Node] = {}
    for key, x in terms:
        totals[key] = totals[key] + x if key in totals else x
    return totals


def walk(
    roots: Iterable[Node], skip: Callable[[Node], bool] | None = None, enters_loops: bool = False
) -> list[Node]:
    """The nodes under `roots`, operands first, without entering those that `skip` accepts."""
    order: list[Node] = []
    seen: set[Node] = set()
    path: list[Node] = []
    pending = [iter(roots)]
    while pending:
        for node in pending[-1]:
            if node not in seen and not (skip and skip(node)):
                seen.add(node)
                path.append(node)
                pending.append(iter(node.parts if enters_loops else node.args))
                break
        else:
            pending.pop()
            if path:
                order.append(path.pop())
    return order


def substitute(roots: Iterable[Node], known: dict[Node, Node]) -> list[Node]:
    """Replace the keys of `known` by its values. It grows, so that later calls share the work."""
    roots = list(roots)
    for node in walk(roots, known.__contains__):
        with node.graph.exactly():
            known[node] = node.graph.rebuild(node, tuple([known[arg] for arg in node.args]))
    return [known[root] for root in roots]
