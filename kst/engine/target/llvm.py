"""Write a graph as LLVM IR: the order of its nodes, its branches and its loops."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from kst.engine.ir.effects import READS, WRITES
from kst.engine.ir.graph import Node, walk
from kst.engine.ir.loops import UNTIL_DONE, Body
from kst.engine.ir.operations import NoRule
from kst.engine.target.expansion import expand
from kst.engine.target.instructions import Instructions
from kst.engine.target.stack import STACK, entry_point, stack_size
from kst.engine.transform.sinking import before_the_branches

RARELY = ", !prof !0"


def _varying(nodes: list[Node]) -> set[Node]:
    """Those that differ between lanes."""
    varying: set[Node] = set()
    for node in nodes:
        if node.op in ("variable", "result"):
            variable = node.args[0].value.carried[node.value] if node.args else node
            if variable.is_varying:
                varying.add(node)
        elif node.op in ("any_lane", "in_lane") or node.kind == "effect":
            pass
        elif not varying.isdisjoint(node.args):
            varying.add(node)
    return varying


class Module(Instructions):
    """The text of `void kernel(i64* inputs)`, which carries out a program's effects.

    `inputs` holds an integer for each of `arguments`, then an address for each of `buffers`. If the
    lanes go `by_loop`, a loop with a width has so many.
    """

    def __init__(self, program: Node, lanes: int, register: int = 8, by_loop: bool = False):
        graph, program = program.graph, expand(program, lanes, by_loop)
        nodes = walk([program], enters_loops=True)
        super().__init__(graph, _varying(nodes) if lanes > 1 else set(), lanes, register)
        self.by_loop, self.loop_results = by_loop, dict[Node, list[str]]()
        self.arguments = sorted({n.value for n in nodes if n.op == "argument"})
        self.buffers = sorted({n.value for n in nodes if n.op in READS or n.op in WRITES})
        computed = (node for node in self.varying if node.op not in {*READS, "result", "vector"})
        self.widened = {arg for node in computed for arg in node.args} - self.varying
        for k, name in enumerate(self.arguments + self.buffers):
            slot = self.emit(f"getelementptr i64, ptr %inputs, i64 {k}")
            kind = "ptr" if name in self.buffers else "i64"
            self.inputs[name] = self.emit(f"load {kind}, ptr {slot}")
        self.compute([graph.zero, graph.one, graph.true, program])
        self.stack = stack_size(len(self.lines), lanes)
        self.buffers += [STACK] if self.stack else []

    @property
    def text(self) -> str:
        name, entry = "kernel", ""
        width = 64 * max(self.lanes, self.register)
        attributes = f'nounwind alignstack=64 "min-legal-vector-width"="{width}"'
        if self.stack:
            name, attributes = "work", attributes + ' "no-stack-arg-probe"'
            entry = entry_point(name, len(self.inputs), self.stack)
        return "\n".join([
            f"define void @{name}(ptr %inputs) #0 {{", "entry:", *self.lines, "ret void", "}",
            entry, *self.declarations.values(),
            f"attributes #0 = {{ {attributes} }}",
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
        return self.arithmetic(node)

    def effect(self, node: Node) -> str:
        if node.op == "loop":
            with self.with_lanes((self.by_loop and node.value.width) or self.lanes):
                self.loop_results[node] = self.loop(node.value)
        elif node.op in WRITES:
            self.write(node)
        elif node.op != "after":
            raise NoRule("compile", node.op)
        return ""

    # Branches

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

    # Loops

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
