"""Write a graph as LLVM IR. A value is a vector if it differs between lanes, else a scalar."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from kst.engine.ir.effects import READS, WRITES
from kst.engine.ir.graph import Node, walk
from kst.engine.ir.loops import UNTIL_DONE, Body, rewritten
from kst.engine.ir.operations import COMPARISONS, OPERATIONS, NoRule
from kst.engine.target.elementary import EXPANSIONS
from kst.engine.transform.sinking import before_the_branches

TYPES = {"real": "double", "int": "i64", "bool": "i1"}
RARELY = ", !prof !0"


def expand(program: Node, lanes: int, by_loop: bool) -> Node:
    """Replace the elementary functions by their arithmetic, and find places lane by lane."""
    graph = program.graph

    def rule(node: Node, operands: list[Node]) -> Node | None:
        if node.op in EXPANSIONS:
            return EXPANSIONS[node.op](*operands)
        if node.op == "load" and lanes > 1 and not by_loop:
            index = _lane_by_lane(operands[0], lanes)
            return graph.rebuild(node, (index, *operands[1:]))
        return None

    return rewritten(program, {graph.lanes: graph.constant(lanes, "int")}, rule)


def _lane_by_lane(index: Node, lanes: int) -> Node:
    """A row that comes from a real number. Few processors convert whole vectors to integers."""
    graph = index.graph
    if index.op != "add":
        return index
    shared, own = sorted(index.args, key=lambda x: x.is_varying)
    factors = own.args if own.op == "multiply" else [own]
    rows = [x for x in factors if x.op != "constant"]
    if shared.is_varying or not own.is_varying or [x.op for x in rows] != ["to_int"]:
        return index
    width = math.prod(x.value for x in factors if x.op == "constant")
    each = (graph.node("in_lane", rows[0].args, k, "real").apply("to_int") for k in range(lanes))
    return shared + graph.node("vector", (*(x * width for x in each), graph.lane), "", "int")


def _constants(numbers: range) -> str:
    return f"<{len(numbers)} x i32> <{', '.join(f'i32 {k}' for k in numbers)}>"


class Module:
    """The text of `void kernel(i64* inputs)`, which carries out a program's effects.

    `inputs` holds an integer for each of `arguments`, then an address for each of `buffers`.

    If the lanes go `by_loop`, a loop with a width has so many.

    A `register` holds so many lanes. Below 8 the processor has none for masks, so a flag in a
    vector is a whole lane of ones or zeros. LLVM would otherwise pack and unpack it at each branch.
    """

    def __init__(self, program: Node, lanes: int, register: int = 8, by_loop: bool = False):
        self.by_loop = by_loop
        self.graph, self.lanes, program = program.graph, lanes, expand(program, lanes, by_loop)
        self.register, self.flag = register, "i1" if register >= 8 else "i64"
        nodes = walk([program], enters_loops=True)
        self.arguments = sorted({n.value for n in nodes if n.op == "argument"})
        self.buffers = sorted({n.value for n in nodes if n.op in READS or n.op in WRITES})
        self.varying = self._find_varying(nodes)
        computed = (node for node in self.varying if node.op not in {*READS, "result", "vector"})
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
        self.names[self.graph.lane] = self.lane_numbers()
        self.compute([self.graph.zero, self.graph.one, self.graph.true, program])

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

    def _find_varying(self, nodes: list[Node]) -> set[Node]:
        varying: set[Node] = set()
        for node in nodes if self.lanes > 1 else []:
            if node.op in ("variable", "result"):
                variable = node.args[0].value.carried[node.value] if node.args else node
                if variable.is_varying:
                    varying.add(node)
            elif node.op in ("any_lane", "in_lane") or node.kind == "effect":
                pass
            elif not varying.isdisjoint(node.args):
                varying.add(node)
        return varying

    @property
    def text(self) -> str:
        width = 64 * max(self.lanes, self.register)
        return "\n".join([
            "define void @kernel(ptr %inputs) #0 {", "entry:", *self.lines, "ret void", "}",
            *self.declarations.values(),
            f'attributes #0 = {{ nounwind alignstack=64 "min-legal-vector-width"="{width}" }}',
            '!0 = !{!"branch_weights", i32 1, i32 100000}',
        ])  # fmt: skip

    def compute(self, roots: Sequence[Node]) -> list[Node]:
        """Returns the nodes that were missing for them."""
        nodes = walk(roots, self.names.__contains__)
        self.schedule(nodes, roots)
        return nodes

    def schedule(self, nodes: list[Node], roots: Sequence[Node]) -> None:
        for node in before_the_branches(nodes, roots):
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
        if not wide:
            return TYPES[kind]
        return f"<{self.lanes} x {self.flag if kind == 'bool' else TYPES[kind]}>"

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
        flags, lanes = self.typed(condition, wide=True), self.lanes
        while self.flag == "i64" and lanes > self.register:  # Fold the registers into one.
            vector, lanes = f"<{lanes} x i64>", lanes // 2
            masks = (_constants(range(k, k + lanes)) for k in (0, lanes))
            low, high = (self.emit(f"shufflevector {flags}, {vector} poison, {x}") for x in masks)
            flags = f"<{lanes} x i64> " + self.emit(f"or <{lanes} x i64> {low}, {high}")
        if self.flag == "i64":
            flags = f"<{lanes} x i1> " + self.emit(f"icmp slt {flags}, zeroinitializer")
        return self.emit(f"icmp ne i{lanes} {self.emit(f'bitcast {flags} to i{lanes}')}, 0")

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
            case "seam" | "unlikely" | "in_some_lane":
                return self.names[args[0]]
            case "any_lane":
                return self.any_lane(args[0])
            case "result":
                return self.loop_results[args[0]][node.value]
            case "load" if wide:
                return self.gather(node)
            case "load" | "load_lanes":
                return self.emit(f"load {result}, {self.address(node.value, args[0])}, align 8")
            case "load_run":
                return self.load_run(node)
            case "vector":
                return "poison"  # It is only ever read lane by lane.
            case "in_lane":
                return self.in_lane(args[0], node.value).split()[1]
            case "select" if args[0].op == "unlikely":
                return self.rare_choice(node)
        operands = [self.typed(arg, wide) for arg in args]
        match op:
            case "library":
                name = self.lane_by_lane(node.value, len(args)) if wide else node.value
                return self.call(name, result, operands)
            case "select":
                return self.choice(*args, wide=wide)
            case "to_real" if args[0].kind == "bool":
                return self.choice(args[0], self.graph.one, self.graph.zero, wide=wide)
            case "invert":
                return self.emit(f"xor {operands[0]}, {self.operand(self.graph.true, wide)}")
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
        value = self.emit(f"{name} {', '.join([operands[0], *others])}")
        return self.as_flags(value, wide) if op in COMPARISONS else value

    def choice(self, flags: Node, if_set: Node, otherwise: Node, wide: bool) -> str:
        if not (wide and self.flag == "i64" and self.graph.zero in (if_set, otherwise)):
            values = (self.typed(x, wide) for x in (if_set, otherwise))
            return self.emit(f"select {self.as_bits(flags, wide)}, {', '.join(values)}")
        mask, integers = self.operand(flags, wide), self.type("int", wide)
        if if_set is self.graph.zero:
            mask = self.emit(f"xor {integers} {mask}, {self.operand(self.graph.true, wide)}")
        value = self.typed(otherwise if if_set is self.graph.zero else if_set, wide)
        kept = self.emit(f"and {integers} {mask}, {self.emit(f'bitcast {value} to {integers}')}")
        return self.emit(f"bitcast {integers} {kept} to {self.type('real', wide)}")

    def on_singles(self, node: Node, name: str, operands: list[str]) -> str:
        """Their integers are read as vectors of twice as many numbers."""
        wide = node in self.varying
        lanes, result = self.lanes if wide else 1, self.type(node.kind, wide)
        singles = f"<{2 * lanes} x float>"
        given = f"<{2 * lanes} x i32>" if name == "sitofp" else singles
        first, *others = (self.emit(f"bitcast {x} to {given}") for x in operands)
        if name == "fpext":
            mask = _constants(range(node.op == "high_single", 2 * lanes, 2))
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

    def places(self, buffer: str, index: Node) -> Iterator[str]:
        """Each lane's address. Neighbours in a table share the work of finding their row."""
        start, index = self.split(index)
        table = self.emit(f"getelementptr i64, ptr {self.inputs[buffer]}, i64 {start}")
        for lane in range(self.lanes if index in self.varying else 1):
            yield "ptr " + self.emit(f"getelementptr i64, ptr {table}, {self.in_lane(index, lane)}")

    def split(self, index: Node) -> tuple[str, Node]:
        """Into what the lanes share, and what is their own."""
        if index.op == "add" and index in self.varying:
            shared, own = sorted(index.args, key=self.varying.__contains__)
            if shared not in self.varying:
                return self.names[shared], own
        return "0", index

    def gather(self, node: Node) -> str:
        scalar, vector, gathered = TYPES[node.kind], self.type(node.kind, wide=True), "poison"
        for lane, place in enumerate(self.places(node.value, node.args[0])):
            one = self.emit(f"load {scalar}, {place}")
            gathered = self.emit(f"insertelement {vector} {gathered}, {scalar} {one}, i32 {lane}")
        return gathered

    def load_run(self, node: Node) -> str:
        """Neighbours are read as one vector, and any others one by one."""
        first, are_neighbours, one_by_one, _ = node.args
        result = self.type(node.kind, wide=True)
        return self.either(
            self.emit(f"xor i1 {self.names[are_neighbours]}, true"),
            result,
            lambda: self.rare_operand(one_by_one, wide=True),
            lambda: self.emit(f"load {result}, {self.address(node.value, first)}, align 8"),
        )

    def rare_choice(self, node: Node) -> str:
        (is_rare, rare, usual), wide = node.args, node in self.varying
        result = self.type(node.kind, wide)

        def mended() -> str:
            value = f"{result} {self.rare_operand(rare, wide)}"
            return self.emit(
                f"select {self.as_bits(is_rare, wide)}, {value}, {self.typed(usual, wide)}"
            )

        return self.either(
            self.any_lane(is_rare), result, mended, lambda: self.operand(usual, wide)
        )

    @contextmanager
    def in_a_branch(self, roots: Sequence[Node]) -> Iterator[None]:
        """What is computed for them here is not known afterwards."""
        computed = self.compute(roots)
        yield
        for node in computed:
            self.names.pop(node, None)
            self.splats.pop(node, None)

    def rare_operand(self, node: Node, wide: bool) -> str:
        with self.in_a_branch([node]):
            return self.operand(node, wide)

    def either(
        self, is_rare: str, kind: str, rare: Callable[[], str], usual: Callable[[], str]
    ) -> str:
        label = f"rare{len(self.lines)}"
        self.begin(label, f"br i1 {is_rare}, label %{label}, label %not{label}{RARELY}")
        first = f"[{rare()}, %{self.block}]"
        self.begin(f"not{label}", f"br label %end{label}")
        second = f"[{usual()}, %{self.block}]"
        self.begin(f"end{label}", f"br label %end{label}")
        return self.emit(f"phi {kind} {first}, {second}")

    def effect(self, node: Node) -> str:
        if node.op == "loop":
            with self.with_lanes((self.by_loop and node.value.width) or self.lanes):
                self.loop_results[node] = self.loop(node.value)
        elif node.op == "store_lanes":
            start, value, _ = node.args
            target = self.address(node.value, start)
            self.lines.append(f"store {self.typed(value, self.lanes > 1)}, {target}, align 8")
        elif node.op == "store":
            index, value, _ = node.args
            for lane, place in enumerate(self.places(node.value, index)):
                self.lines.append(f"store {self.in_lane(value, lane)}, {place}")
        elif node.op in ("add_lanes", "add_one"):
            self.add_lanes(node)
        elif node.op != "after":
            raise NoRule("compile", node.op)
        return ""

    def add_lanes(self, node: Node) -> None:
        def add(kind: str, target: str, term: str) -> None:
            so_far = self.emit(f"load {kind}, {target}, align 8")
            total = self.emit(f"fadd {term}, {so_far}")
            self.lines.append(f"store {kind} {total}, {target}, align 8")

        (start, value, _), wide = node.args, self.lanes > 1 and node.op == "add_lanes"
        if start not in self.varying:
            add(self.type("real", wide), self.address(node.value, start), self.typed(value, wide))
            return
        for lane in range(self.lanes):
            first = self.address(node.value, start, lane)
            own = self.emit(f"getelementptr i64, {first}, i64 {lane}")
            add("double", f"ptr {own}", self.in_lane(value, lane))

    def lane_by_lane(self, function: str, arity: int) -> str:
        """Define a vector function that calls a scalar one for each lane."""
        vector, inputs = self.type("real", wide=True), "ab"[:arity]
        vectors = ", ".join(f"{vector} %{x}" for x in inputs)
        scalars = ", ".join(f"double %{x}.one" for x in inputs)
        self.declarations[function] = f"declare double @{function}({', '.join(['double'] * arity)})"
        self.declarations[f"each{self.lanes}.{function}"] = "\n".join([
            f"define {vector} @each{self.lanes}.{function}({vectors}) #0 {{",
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
        return f"each{self.lanes}.{function}"

    def loop(self, body: Body) -> list[str]:
        """Returns the last carried values."""
        wide = [self.lanes > 1 and x.is_varying for x in body.carried]
        types = [self.type(x.kind, is_wide) for x, is_wide in zip(body.carried, wide, strict=True)]
        firsts = list(map(self.operand, body.initial, wide))
        if body.enter is self.graph.true:
            return self.passes(body, wide, types, firsts)
        label, origin = f"enter{len(self.lines)}", self.block
        test = f"br i1 {self.any_lane(body.enter)}, label %{label}, label %end{label}"
        self.begin(label, test + RARELY if body.enter.op == "unlikely" else test)
        with self.in_a_branch(body.operands):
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
        self.names[body.token] = ""
        if body.passes.is_constant(1):
            self.names |= dict(zip(variables, ["0", *firsts], strict=True))
            self.schedule(body.nodes, body.outputs)
            return list(map(self.operand, body.updates, wide))
        label, origin = f"loop{len(self.lines)}", self.block
        self.begin(label, f"br label %{label}")
        head = len(self.lines)
        self.names |= {variable: self.emit("a phi, written below") for variable in variables}
        self.schedule(body.nodes, body.outputs)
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
