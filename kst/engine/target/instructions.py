"""The instructions for a node that needs no branch: arithmetic, reads and writes."""

from collections.abc import Iterator

from kst.engine.ir.graph import Node
from kst.engine.ir.operations import COMPARISONS, OPERATIONS, NoRule
from kst.engine.target.writer import TYPES, Writer, constants


class Instructions(Writer):
    def arithmetic(self, node: Node) -> str:
        op, args, wide = node.op, node.args, node in self.varying
        result = self.type(node.kind, wide)
        operands = [self.typed(arg, wide) for arg in args]
        match op:
            case "library":
                name = self.lane_by_lane(node.value, len(args)) if wide else node.value
                return self.call(name, result, operands)
            case "select":
                return self.choice(args[0], args[1], args[2], wide)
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
            mask = constants(range(node.op == "high_single", 2 * lanes, 2))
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

    # Memory

    def address(self, buffer: str, index: Node, lane: int = 0) -> str:
        offset = self.in_lane(index, lane)
        return "ptr " + self.emit(f"getelementptr i64, ptr {self.inputs[buffer]}, {offset}")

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

    def write(self, node: Node) -> None:
        if node.op == "store_lanes":
            start, value, _ = node.args
            target = self.address(node.value, start)
            self.lines.append(f"store {self.typed(value, self.lanes > 1)}, {target}, align 8")
        elif node.op == "store":
            index, value, _ = node.args
            for lane, place in enumerate(self.places(node.value, index)):
                self.lines.append(f"store {self.in_lane(value, lane)}, {place}")
        else:
            self.add_lanes(node)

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
