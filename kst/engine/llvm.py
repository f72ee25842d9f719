"""Write a graph as LLVM IR. A value is a vector if it differs between lanes, else a scalar."""

import struct
from collections.abc import Sequence

from kst.engine.elementary import EXPANSIONS
from kst.engine.graph import Node, variables_in, walk
from kst.engine.loops import UNTIL_DONE, LoopParts, loop_node
from kst.engine.operations import NoRule

TYPES = {"real": "double", "int": "i64", "bool": "i1"}
BITWISE = {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor"}
BINARY = {
    "real": {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv",
             "less": "fcmp olt", "less_equal": "fcmp ole", "equal": "fcmp oeq"},
    "int": {"add": "add", "subtract": "sub", "multiply": "mul", "left_shift": "shl",
            "right_shift": "lshr", "quotient": "udiv",
            "less": "icmp slt", "less_equal": "icmp sle",
            "equal": "icmp eq", **BITWISE},
    "bool": BITWISE,
}  # fmt: skip
CASTS = {"to_int": "fptosi", "to_real": "uitofp", "to_bits": "bitcast", "from_bits": "bitcast"}
INTRINSICS = {"absolute": "fabs"} | {
    op: op for op in ["fma", "sqrt", "floor", "ceil", "trunc", "rint", "copysign"]
}


def expand(roots: Sequence[Node], lanes: int) -> list[Node]:
    """Replace the elementary functions by their arithmetic. Sine and cosine then share theirs."""
    graph = roots[0].graph
    new: dict[Node, Node] = {}
    with graph.exactly():
        for node in walk(roots):
            args = tuple([new[arg] for arg in node.args])
            if node.op in EXPANSIONS:
                new[node] = EXPANSIONS[node.op](*args)
            elif node.op == "lanes":
                new[node] = graph.constant(lanes, "int")
            elif node.op == "loop":
                new[node] = loop_node(args, node.value)
            else:
                new[node] = graph.rebuild(node, args)
    return [new[root] for root in roots]


class Module:
    """The text of `void kernel(i64* inputs)`, which carries out some effects.

    `inputs` holds an integer for each of `arguments`, then an address for each of `buffers`.
    """

    def __init__(self, effects: Sequence[Node], lanes: int):
        self.graph, self.lanes = effects[0].graph, lanes
        roots = expand(effects, lanes)
        nodes = walk(roots)
        self.arguments = sorted({n.value for n in nodes if n.op == "argument"})
        self.buffers = sorted({name for node in nodes for name in _buffers(node)})
        self.varying = self._find_varying(nodes)
        computed = (node for node in self.varying if node.op != "loop" and not _buffers(node))
        self.widened = {arg for node in computed for arg in node.args} - self.varying
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.names: dict[Node, str] = {}
        self.splats: dict[Node, str] = {}
        self.loop_results: dict[Node, list[str]] = {}
        self.block = "entry"
        self.inputs = {}
        for k, name in enumerate(self.arguments + self.buffers):
            slot = self.emit(f"getelementptr i64, ptr %inputs, i64 {k}")
            self.inputs[name] = self.emit(
                f"load {'ptr' if name in self.buffers else 'i64'}, ptr {slot}"
            )
        lane_numbers = ", ".join(f"i64 {k}" for k in range(lanes))
        self.names[self.graph.lane] = f"<{lane_numbers}>" if lanes > 1 else "0"
        self.schedule(roots, self.graph.lane.uses)

    def _find_varying(self, nodes: list[Node]) -> set[Node]:
        varying: set[Node] = set()
        for node in nodes if self.lanes > 1 else []:
            if node.op in ("variable", "result"):
                variable = node.args[0].value.carried[node.value] if node.args else node
                if variable.uses & self.graph.varying:
                    varying.add(node)
            elif node.op not in ("after", "any_lane") and any(arg in varying for arg in node.args):
                varying.add(node)
        return varying

    @property
    def text(self) -> str:
        width = 64 * self.lanes
        return "\n".join([
            "define void @kernel(ptr %inputs) #0 {", "entry:", *self.lines, "ret void", "}",
            *self.declarations.values(),
            f'attributes #0 = {{ nounwind "min-legal-vector-width"="{width}" }}',
            '!0 = !{!"branch_weights", i32 1, i32 100000}',
        ])  # fmt: skip

    def schedule(self, roots: Sequence[Node], bound: int) -> None:
        """Emit all under `roots` that needs only the variables `bound`. That hoists invariants."""
        for node in walk(roots, self.names.__contains__):
            if node.uses & ~bound:
                continue
            self.names[node] = self.loop(node, bound) if node.op == "loop" else self.value(node)
            if node in self.widened and node.kind != "effect":
                self.splats[node] = self.operand(node, wide=True)

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def begin(self, label: str, branch: str) -> None:
        self.lines += [branch, f"{label}:"]
        self.block = label

    def type(self, kind: str, wide: bool) -> str:
        return f"<{self.lanes} x {TYPES[kind]}>" if wide else TYPES[kind]

    def operand(self, node: Node, wide: bool) -> str:
        name = self.names[node]
        if not wide or node in self.varying:
            return name
        if node in self.splats:
            return self.splats[node]
        scalar, vector = TYPES[node.kind], self.type(node.kind, wide)
        if node.op == "constant":
            return f"<{', '.join([f'{scalar} {name}'] * self.lanes)}>"
        first = self.emit(f"insertelement {vector} poison, {scalar} {name}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, {mask}")

    def typed(self, node: Node, wide: bool) -> str:
        return f"{self.type(node.kind, wide)} {self.operand(node, wide)}"

    def in_lane(self, node: Node, lane: int) -> str:
        if node not in self.varying:
            return self.typed(node, wide=False)
        value = self.emit(f"extractelement {self.typed(node, wide=True)}, i32 {lane}")
        return f"{TYPES[node.kind]} {value}"

    def address(self, buffer: str, index: Node, lane: int = 0) -> str:
        offset = self.in_lane(index, lane)
        return "ptr " + self.emit(f"getelementptr i64, ptr {self.inputs[buffer]}, {offset}")

    def call(self, name: str, result: str, operands: list[str]) -> str:
        self.declarations.setdefault(
            name, f"declare {result} @{name}({', '.join([result] * len(operands))})"
        )
        return self.emit(f"call {result} @{name}({', '.join(operands)})")

    def any_lane(self, condition: Node) -> str:
        if condition not in self.varying:
            return self.names[condition]
        bits = self.emit(f"bitcast {self.typed(condition, wide=True)} to i{self.lanes}")
        return self.emit(f"icmp ne i{self.lanes} {bits}, 0")

    def value(self, node: Node) -> str:
        op, args, wide = node.op, node.args, node in self.varying
        if node.kind == "effect":
            return self.effect(node)
        result = self.type(node.kind, wide)
        match op:
            case "constant" if node.kind == "real":
                return "0x" + struct.pack(">d", node.value).hex()
            case "constant":
                return str(node.value) if node.kind == "int" else str(bool(node.value)).lower()
            case "argument":
                return self.inputs[node.value]
            case "after" | "seam":
                return self.names[args[0]]
            case "any_lane":
                return self.any_lane(args[0])
            case "result":
                return self.loop_results[args[0]][node.value]
            case "load" if wide:
                return self.gather(node)
            case "load" | "load_lanes":
                return self.emit(f"load {result}, {self.address(node.value, args[0])}, align 8")
            case "library":
                return self.library_call(node)
        operands = [self.typed(arg, wide) for arg in args]
        match op:
            case "select":
                return self.emit(f"select {', '.join(operands)}")
            case "negative":
                return self.emit(f"fneg {operands[0]}")
            case "invert":
                true = f"<{', '.join(['i1 true'] * self.lanes)}>" if wide else "true"
                return self.emit(f"xor {operands[0]}, {true}")
            case _ if op in CASTS:
                return self.emit(f"{CASTS[op]} {operands[0]} to {result}")
            case _ if op in INTRINSICS:
                suffix = f"v{self.lanes}f64" if wide else "f64"
                return self.call(f"llvm.{INTRINSICS[op]}.{suffix}", result, operands)
        if op not in BINARY.get(args[0].kind if args else "", ()):
            raise NoRule("compile", op)
        return self.emit(f"{BINARY[args[0].kind][op]} {operands[0]}, {self.operand(args[1], wide)}")

    def gather(self, node: Node) -> str:
        scalar, vector, gathered = TYPES[node.kind], self.type(node.kind, wide=True), "poison"
        index, offset = node.args[0], "0"
        if index.op == "add":  # neighbours in a table then share the work of finding their row
            shared, own = sorted(index.args, key=self.varying.__contains__)
            if shared not in self.varying:
                index, offset = own, self.names[shared]
        table = self.emit(f"getelementptr i64, ptr {self.inputs[node.value]}, i64 {offset}")
        for lane in range(self.lanes):
            place = self.emit(f"getelementptr i64, ptr {table}, {self.in_lane(index, lane)}")
            one = self.emit(f"load {scalar}, ptr {place}")
            gathered = self.emit(f"insertelement {vector} {gathered}, {scalar} {one}, i32 {lane}")
        return gathered

    def effect(self, node: Node) -> str:
        if node.op == "store_lanes":
            start, value = node.args
            target = self.address(node.value, start)
            self.lines.append(f"store {self.typed(value, self.lanes > 1)}, {target}, align 8")
        elif node.op == "store":
            self.scatter(node.value, *node.args)
        elif node.op != "store_if":
            raise NoRule("compile", node.op)
        else:
            label = f"if{len(self.lines)}"
            test = f"br i1 {self.names[node.args[0]]}, label %{label}, label %end{label}"
            self.begin(label, test)
            for place in zip(node.value, node.args[1::2], node.args[2::2], strict=True):
                self.scatter(*place)
            self.begin(f"end{label}", f"br label %end{label}")
        return ""

    def scatter(self, buffer: str, index: Node, value: Node) -> None:
        for lane in range(self.lanes if index in self.varying else 1):
            parts = self.in_lane(value, lane), self.address(buffer, index, lane)
            self.lines.append(f"store {', '.join(parts)}")

    def library_call(self, node: Node) -> str:
        """Branch to the C library if some lane needs it."""
        (rare, value, *args), wide = node.args, node in self.varying
        result, usual = self.type("real", wide), self.operand(value, wide)
        operands = [self.typed(arg, wide) for arg in args]
        label, origin = f"rare{len(self.lines)}", self.block
        test = f"br i1 {self.any_lane(rare)}, label %{label}, label %end{label}, !prof !0"
        self.begin(label, test)
        name = self.lane_by_lane(node.value, len(args)) if wide else node.value
        exact = self.call(name, result, operands)
        mended = self.emit(f"select {self.typed(rare, wide)}, {result} {exact}, {result} {usual}")
        self.begin(f"end{label}", f"br label %end{label}")
        return self.emit(f"phi {result} [{usual}, %{origin}], [{mended}, %{label}]")

    def lane_by_lane(self, function: str, arity: int) -> str:
        """Define a vector function that calls a scalar one for each lane."""
        vector, inputs = self.type("real", wide=True), "ab"[:arity]
        vectors = ", ".join(f"{vector} %{x}" for x in inputs)
        scalars = ", ".join(f"double %{x}.one" for x in inputs)
        self.declarations[function] = f"declare double @{function}({', '.join(['double'] * arity)})"
        self.declarations[f"each.{function}"] = "\n".join([
            f"define {vector} @each.{function}({vectors}) #0 {{",
            "entry: br label %lane",
            "lane: %k = phi i32 [0, %entry], [%next, %lane]",
            f"%before = phi {vector} [poison, %entry], [%all, %lane]",
            *(f"%{x}.one = extractelement {vector} %{x}, i32 %k" for x in inputs),
            f"%one = call double @{function}({scalars})",
            f"%all = insertelement {vector} %before, double %one, i32 %k",
            "%next = add i32 %k, 1",
            f"%more = icmp slt i32 %next, {self.lanes}",
            "br i1 %more, label %lane, label %end",
            f"end: ret {vector} %all }}",
        ])  # fmt: skip
        return f"each.{function}"

    def loop(self, node: Node, bound: int) -> str:
        """Emit a loop, and note the names of its last carried values."""
        parts, carried = LoopParts.of(node), node.value.carried
        wide = [self.lanes > 1 and bool(x.uses & self.graph.varying) for x in carried]
        types = [self.type(x.kind, is_wide) for x, is_wide in zip(carried, wide, strict=True)]
        firsts = list(map(self.operand, parts.initial, wide))
        if parts.enter is self.graph.true:
            self.loop_results[node] = self.passes(node, bound, wide, firsts)
            return ""
        label, origin = f"enter{len(self.lines)}", self.block
        test = f"br i1 {self.any_lane(parts.enter)}, label %{label}, label %end{label}, !prof !0"
        self.begin(label, test)
        lasts, inside = self.passes(node, bound, wide, firsts), self.block
        self.begin(f"end{label}", f"br label %end{label}")
        self.loop_results[node] = [
            self.emit(f"phi {kind} [{first}, %{origin}], [{last}, %{inside}]")
            for kind, first, last in zip(types, firsts, lasts, strict=True)
        ]
        return ""

    def passes(self, node: Node, bound: int, wide: list[bool], firsts: list[str]) -> list[str]:
        """Emit the body of a loop and the jump back. Returns the last carried values."""
        parts, (counter, carried) = LoopParts.of(node), node.value
        label, origin, variables = f"loop{len(self.lines)}", self.block, (counter, *carried)
        self.begin(label, f"br label %{label}")
        head = len(self.lines)
        for variable in variables:
            self.names[variable] = self.emit("a phi, written below")
        body = [*parts.updates, *parts.effects, parts.proceed]
        self.schedule(body, bound | variables_in(variables))
        lasts = list(map(self.operand, parts.updates, wide))
        done = self.emit(f"add i64 {self.names[counter]}, 1")
        more = self.any_lane(parts.proceed)
        if not parts.passes.is_constant(UNTIL_DONE):
            has_room = self.emit(f"icmp slt i64 {done}, {self.names[parts.passes]}")
            more = self.emit(f"and i1 {has_room}, {more}")
        phis = zip(variables, [False, *wide], ["0", *firsts], [done, *lasts], strict=True)
        for k, (x, is_wide, first, last) in enumerate(phis):
            sources = f"[{first}, %{origin}], [{last}, %{self.block}]"
            self.lines[head + k] = f"{self.names[x]} = phi {self.type(x.kind, is_wide)} {sources}"
        weights = ", !prof !0" if parts.passes.is_constant(UNTIL_DONE) else ""
        self.begin(f"end{label}", f"br i1 {more}, label %{label}, label %end{label}{weights}")
        kinds = [self.type(x.kind, is_wide) for x, is_wide in zip(carried, wide, strict=True)]
        return [self.emit(f"freeze {kind} {x}") for kind, x in zip(kinds, lasts, strict=True)]


def _buffers(node: Node) -> tuple[str, ...]:
    if node.op == "store_if":
        return tuple(node.value)
    return (node.value,) if node.op in ("load", "store", "load_lanes", "store_lanes") else ()
