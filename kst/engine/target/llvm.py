"""Write a graph as LLVM IR. A value is a vector if it differs between lanes, else a scalar."""

import struct

from kst.engine.ir.effects import READS, WRITES
from kst.engine.ir.graph import Node, walk
from kst.engine.ir.loops import UNTIL_DONE, Body
from kst.engine.ir.operations import OPERATIONS, NoRule
from kst.engine.target.elementary import EXPANSIONS

TYPES = {"real": "double", "int": "i64", "bool": "i1"}
RARELY = ", !prof !0"


def expand(program: Node, lanes: int) -> Node:
    """Replace the elementary functions by their arithmetic. Sine and cosine then share theirs."""
    graph = program.graph
    new = {graph.lanes: graph.constant(lanes, "int")}
    with graph.exactly():
        for node in walk([program], new.__contains__, enters_loops=True):
            if node.op == "loop":
                new[node] = node.value.mapped(lambda x: new.get(x, x)).close()
            elif node.op in EXPANSIONS:
                new[node] = EXPANSIONS[node.op](*[new[arg] for arg in node.args])
            else:
                new[node] = graph.rebuild(node, tuple([new[arg] for arg in node.args]))
    return new[program]


class Module:
    """The text of `void kernel(i64* inputs)`, which carries out a program's effects.

    `inputs` holds an integer for each of `arguments`, then an address for each of `buffers`.
    """

    def __init__(self, program: Node, lanes: int):
        self.graph, self.lanes, program = program.graph, lanes, expand(program, lanes)
        nodes = walk([program], enters_loops=True)
        self.arguments = sorted({n.value for n in nodes if n.op == "argument"})
        self.buffers = sorted({n.value for n in nodes if n.op in READS or n.op in WRITES})
        self.varying = self._find_varying(nodes)
        computed = (node for node in self.varying if node.op not in READS and node.op != "result")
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
        self.schedule(walk([program], self.names.__contains__))

    def _find_varying(self, nodes: list[Node]) -> set[Node]:
        varying: set[Node] = set()
        for node in nodes if self.lanes > 1 else []:
            if node.op in ("variable", "result"):
                variable = node.args[0].value.carried[node.value] if node.args else node
                if variable.is_varying:
                    varying.add(node)
            elif node.op == "any_lane" or node.kind == "effect":
                pass
            elif not varying.isdisjoint(node.args):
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

    def schedule(self, nodes: list[Node]) -> None:
        for node in nodes:
            self.names[node] = self.effect(node) if node.kind == "effect" else self.value(node)
            if node in self.widened:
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
        result = self.type(node.kind, wide)
        match op:
            case "constant" if node.kind == "real":
                return "0x" + struct.pack(">d", node.value).hex()
            case "constant":
                return str(node.value) if node.kind == "int" else str(bool(node.value)).lower()
            case "argument":
                return self.inputs[node.value]
            case "seam":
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
            case "invert":
                true = f"<{', '.join(['i1 true'] * self.lanes)}>" if wide else "true"
                return self.emit(f"xor {operands[0]}, {true}")
        if op not in OPERATIONS:
            raise NoRule("compile", op)
        how, name, for_integers = OPERATIONS[op].code
        if how == "cast":
            return self.emit(f"{name} {operands[0]} to {result}")
        if how == "singles":
            return self.on_singles(node, name, operands)
        if how == "intrinsic":
            return self.call(f"llvm.{name}.{f'v{self.lanes}' if wide else ''}f64", result, operands)
        if not (name := name if args[0].kind == "real" else for_integers):
            raise NoRule("compile", op)
        others = [self.operand(arg, wide) for arg in args[1:]]
        return self.emit(f"{name} {', '.join([operands[0], *others])}")

    def on_singles(self, node: Node, name: str, operands: list[str]) -> str:
        """Their integers are read as vectors of twice as many numbers."""
        wide = node in self.varying
        lanes, result = self.lanes if wide else 1, self.type(node.kind, wide)
        singles = f"<{2 * lanes} x float>"
        given = f"<{2 * lanes} x i32>" if name == "sitofp" else singles
        first, *others = (self.emit(f"bitcast {x} to {given}") for x in operands)
        if name == "fpext":
            places = ", ".join(f"i32 {2 * k + (node.op == 'high_single')}" for k in range(lanes))
            mask = f"<{lanes} x i32> <{places}>"
            half = self.emit(f"shufflevector {singles} {first}, {singles} poison, {mask}")
            doubles = self.emit(f"fpext <{lanes} x float> {half} to <{lanes} x double>")
            return self.emit(f"bitcast <{lanes} x double> {doubles} to {result}")
        if name == "sitofp":
            value = self.emit(f"sitofp {given} {first} to {singles}")
        elif name in ("sqrt", "fma"):
            typed = [f"{singles} {x}" for x in (first, *others)]
            value = self.call(f"llvm.{name}.v{2 * lanes}f32", singles, typed)
        else:
            value = self.emit(f"{name} {singles} {', '.join([first, *others])}")
        return self.emit(f"bitcast {singles} {value} to {result}")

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
        if node.op == "loop":
            self.loop_results[node] = self.loop(node.value)
        elif node.op == "store_lanes":
            start, value, _ = node.args
            target = self.address(node.value, start)
            self.lines.append(f"store {self.typed(value, self.lanes > 1)}, {target}, align 8")
        elif node.op == "store":
            index, value, _ = node.args
            for lane in range(self.lanes if index in self.varying else 1):
                parts = self.in_lane(value, lane), self.address(node.value, index, lane)
                self.lines.append(f"store {', '.join(parts)}")
        elif node.op == "add_lanes":
            self.add_lanes(node)
        elif node.op != "after":
            raise NoRule("compile", node.op)
        return ""

    def add_lanes(self, node: Node) -> None:
        def add(kind: str, target: str, term: str) -> None:
            so_far = self.emit(f"load {kind}, {target}, align 8")
            total = self.emit(f"fadd {term}, {so_far}")
            self.lines.append(f"store {kind} {total}, {target}, align 8")

        (start, value, _), wide = node.args, self.lanes > 1
        if start not in self.varying:
            add(self.type("real", wide), self.address(node.value, start), self.typed(value, wide))
            return
        for lane in range(self.lanes):
            first = self.address(node.value, start, lane)
            own = self.emit(f"getelementptr i64, {first}, i64 {lane}")
            add("double", f"ptr {own}", self.in_lane(value, lane))

    def library_call(self, node: Node) -> str:
        """Branch to the C library if some lane needs it."""
        (rare, value, *args), wide = node.args, node in self.varying
        result, usual = self.type("real", wide), self.operand(value, wide)
        operands = [self.typed(arg, wide) for arg in args]
        label, origin = f"rare{len(self.lines)}", self.block
        test = f"br i1 {self.any_lane(rare)}, label %{label}, label %end{label}{RARELY}"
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

    def loop(self, body: Body) -> list[str]:
        """Returns the last carried values. One that carries some, and may be skipped, mostly is."""
        wide = [self.lanes > 1 and x.is_varying for x in body.carried]
        types = [self.type(x.kind, is_wide) for x, is_wide in zip(body.carried, wide, strict=True)]
        firsts = list(map(self.operand, body.initial, wide))
        if body.enter is self.graph.true:
            return self.passes(body, wide, types, firsts)
        label, origin = f"enter{len(self.lines)}", self.block
        test = f"br i1 {self.any_lane(body.enter)}, label %{label}, label %end{label}"
        self.begin(label, test + RARELY if body.carried else test)
        lasts, inside = self.passes(body, wide, types, firsts), self.block
        self.begin(f"end{label}", f"br label %end{label}")
        return [
            self.emit(f"phi {kind} [{first}, %{origin}], [{last}, %{inside}]")
            for kind, first, last in zip(types, firsts, lasts, strict=True)
        ]

    def passes(
        self, body: Body, wide: list[bool], types: list[str], firsts: list[str]
    ) -> list[str]:
        """Emit the body of a loop and the jump back."""
        variables = [body.counter, *body.carried]
        if body.passes.is_constant(1):
            self.names |= dict(zip(variables, ["0", *firsts], strict=True))
            self.schedule(body.nodes)
            return list(map(self.operand, body.updates, wide))
        label, origin = f"loop{len(self.lines)}", self.block
        self.begin(label, f"br label %{label}")
        head = len(self.lines)
        self.names |= {variable: self.emit("a phi, written below") for variable in variables}
        self.schedule(body.nodes)
        lasts = list(map(self.operand, body.updates, wide))
        done, more = (
            self.emit(f"add i64 {self.names[body.counter]}, 1"),
            self.any_lane(body.proceed),
        )
        if is_counted := not body.passes.is_constant(UNTIL_DONE):
            has_room = self.emit(f"icmp slt i64 {done}, {self.names[body.passes]}")
            more = self.emit(f"and i1 {has_room}, {more}")
        phis = zip(variables, ["i64", *types], ["0", *firsts], [done, *lasts], strict=True)
        for k, (x, kind, first, last) in enumerate(phis):
            sources = f"[{first}, %{origin}], [{last}, %{self.block}]"
            self.lines[head + k] = f"{self.names[x]} = phi {kind} {sources}"
        back = f"br i1 {more}, label %{label}, label %end{label}"
        self.begin(f"end{label}", back if is_counted else back + RARELY)
        return [self.emit(f"freeze {kind} {x}") for kind, x in zip(types, lasts, strict=True)]
