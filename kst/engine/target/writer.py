"""Lines of LLVM IR, and the names of values. One is a vector if it differs between lanes."""

from collections.abc import Iterator
from contextlib import contextmanager

from kst.engine.ir.graph import Graph, Node

TYPES = {"real": "double", "int": "i64", "bool": "i1"}


def constants(numbers: range) -> str:
    return f"<{len(numbers)} x i32> <{', '.join(f'i32 {k}' for k in numbers)}>"


class Writer:
    """A `register` holds so many lanes.

    Below 8 the processor has none for masks, so a flag in a vector is a whole lane of ones or
    zeros. LLVM would otherwise pack and unpack it at each branch.
    """

    def __init__(self, graph: Graph, varying: set[Node], lanes: int, register: int):
        self.graph, self.varying, self.lanes = graph, varying, lanes
        self.register, self.flag = register, "i1" if register >= 8 else "i64"
        self.lines: list[str] = []
        self.block = "entry"
        self.declarations: dict[str, str] = {}
        self.inputs: dict[str, str] = {}  # the names of the arguments and the buffers
        self.names = {graph.lane: self.lane_numbers()}
        self.splats: dict[Node, str] = {}  # scalars, in every lane

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def begin(self, label: str, branch: str) -> None:
        self.lines += [branch, f"{label}:"]
        self.block = label

    def call(self, name: str, result: str, operands: list[str]) -> str:
        self.declarations.setdefault(
            name, f"declare {result} @{name}({', '.join([result] * len(operands))})"
        )
        return self.emit(f"call {result} @{name}({', '.join(operands)})")

    def lane_numbers(self) -> str:
        return f"<{', '.join(f'i64 {k}' for k in range(self.lanes))}>" if self.lanes > 1 else "0"

    @contextmanager
    def with_lanes(self, lanes: int) -> Iterator[None]:
        """No vector may enter or leave."""
        outside = self.lanes, self.splats
        self.lanes, self.splats = lanes, self.splats if lanes == self.lanes else {}
        self.names[self.graph.lane] = self.lane_numbers()
        yield
        self.lanes, self.splats = outside
        self.names[self.graph.lane] = self.lane_numbers()

    def type(self, kind: str, wide: bool) -> str:
        if not wide:
            return TYPES[kind]
        return f"<{self.lanes} x {self.flag if kind == 'bool' else TYPES[kind]}>"

    def operand(self, node: Node, wide: bool) -> str:
        name = self.names[node]
        if not wide or node in self.varying:
            return name
        if node in self.splats:
            return self.splats[node]
        scalar = TYPES[node.kind]
        vector = f"<{self.lanes} x {scalar}>"
        if node.op == "constant":
            scalar, name = (self.flag, str(-node.value)) if node.kind == "bool" else (scalar, name)
            return f"<{', '.join([f'{scalar} {name}'] * self.lanes)}>"
        first = self.emit(f"insertelement {vector} poison, {scalar} {name}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        spread = self.emit(f"shufflevector {vector} {first}, {vector} poison, {mask}")
        return self.as_flags(spread, wide) if node.kind == "bool" else spread

    def typed(self, node: Node, wide: bool) -> str:
        return f"{self.type(node.kind, wide)} {self.operand(node, wide)}"

    def in_lane(self, node: Node, lane: int) -> str:
        if node not in self.varying:
            return self.typed(node, wide=False)
        if node.op == "vector":
            return self.typed(node.args[lane], wide=False)
        vector = (self.as_bits if node.kind == "bool" else self.typed)(node, wide=True)
        value = self.emit(f"extractelement {vector}, i32 {lane}")
        return f"{TYPES[node.kind]} {value}"

    def as_flags(self, bits: str, wide: bool) -> str:
        """The result of a comparison, as it is kept."""
        if not wide or self.flag == "i1":
            return bits
        return self.emit(f"sext <{self.lanes} x i1> {bits} to {self.type('bool', wide)}")

    def as_bits(self, flags: Node, wide: bool) -> str:
        """The reverse, with its type."""
        if not wide or self.flag == "i1":
            return self.typed(flags, wide)
        bits = self.emit(f"icmp slt {self.typed(flags, wide)}, zeroinitializer")
        return f"<{self.lanes} x i1> {bits}"

    def any_lane(self, condition: Node) -> str:
        if condition not in self.varying:
            return self.names[condition]
        flags, lanes = self.typed(condition, wide=True), self.lanes
        while self.flag == "i64" and lanes > self.register:  # Fold the registers into one.
            vector, lanes = f"<{lanes} x i64>", lanes // 2
            masks = (constants(range(k, k + lanes)) for k in (0, lanes))
            low, high = (self.emit(f"shufflevector {flags}, {vector} poison, {x}") for x in masks)
            flags = f"<{lanes} x i64> " + self.emit(f"or <{lanes} x i64> {low}, {high}")
        if self.flag == "i64":
            flags = f"<{lanes} x i1> " + self.emit(f"icmp slt {flags}, zeroinitializer")
        return self.emit(f"icmp ne i{lanes} {self.emit(f'bitcast {flags} to i{lanes}')}, 0")
