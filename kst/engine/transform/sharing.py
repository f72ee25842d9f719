"""Compute once, into a table, the costly values that all cases share at each pass of a loop.

Some values depend on a case only by the cell that it is in, as a surface's polynomials do once it
has been sliced. Those are tabulated for every cell. Either way the arithmetic stays the same.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import NamedTuple

from kst.engine.ir import effects
from kst.engine.ir.arrays import count
from kst.engine.ir.graph import Node, substitute, variables_in, walk
from kst.engine.ir.loops import Loop, rewritten
from kst.engine.ir.operations import COSTS, ON_NUMBERS
from kst.engine.transform.cost import count_operations

TABLE = "table of shared values"  # the buffer
WORTH_A_READ, GATHER = 8, 4  # in operations


class _Share(NamedTuple):
    """How a value comes from the shared variables."""

    cell: Node | None
    operations: int  # roughly


class _Column(NamedTuple):
    """Values that lie together in a row: once, or once for each cell."""

    values: list[Node]
    cell: Node | None
    first_pass: dict[Node, Node]  # of inner loops, for which alone the table holds

    @property
    def cells(self) -> int:
        return self.cell.args[1].value if self.cell else 1

    @property
    def size(self) -> int:
        return sum(x.size for x in self.values)

    def _places(self, start: Node, cell: Node) -> list[Node]:
        """Neighbours share all but a constant, and so the work of finding their cell."""
        offsets = accumulate((x.size for x in self.values), initial=0)
        pairs = zip(self.values, offsets, strict=False)
        return [(start + k + count(start.graph, x.shape)) + cell * self.size for x, k in pairs]

    def write(self, start: Node, known: dict[Node, Node]) -> Node:
        cells, known = Loop(start.graph), known | self.first_pass
        known |= {self.cell: cells.index.apply("to_real")} if self.cell else {}
        values = (x.apply("to_real") if x.kind == "bool" else x for x in self.values)
        places = self._places(start, cells.index)
        stores = map(partial(effects.store, TABLE), places, substitute(values, known))
        return cells.repeat(self.cells, list(stores))

    def read(self, start: Node, cell: Node | None, token: Node) -> list[Node]:
        """`cell` takes the place of its own."""
        graph = start.graph
        places = self._places(start, cell.apply("to_int") if cell else graph.constant(0, "int"))
        reads = []
        for x, place in zip(self.values, places, strict=True):
            stored = effects.load(TABLE, place, token, "int" if x.kind == "int" else "real")
            reads.append(stored > 0 if x.kind == "bool" else stored)
        if not self.first_pass:
            return reads
        later_pass, is_later = Loop(graph), graph.false
        for variable, first in self.first_pass.items():
            is_later |= ~variable.equals(first)
        for x in reads:
            later_pass.carry(x, varying=bool(cell))
        computed = substitute(self.values, {self.cell: cell} if self.cell and cell else {})
        return later_pass.close(1, computed, enter=is_later.apply("unlikely"))


class SharedValues:
    """Those of a program that change with the `variables` alone. A row holds `width` numbers."""

    def __init__(self, program: Node, variables: Sequence[Node]):
        self.program, self.graph, self._variables = program, program.graph, variables
        self._nodes = nodes = walk([program], enters_loops=True)
        loops = (x.value for x in nodes if x.op == "loop" and x.uses & variables_in(variables))
        self._first_pass = {
            x: first
            for body in loops
            if body.enter is self.graph.true
            for x, first in zip(body.carried, body.initial, strict=True)
            if first.op == "constant" and not x.is_varying
        }
        self._columns = self._find_columns()
        sizes = (column.cells * column.size for column in self._columns)
        *self._starts, self.width = accumulate(sizes, initial=0)

    @cached_property
    def by_block(self) -> int:
        """The operations that a block of lanes is spared."""
        values = [x for column in self._columns if not column.cell for x in column.values]
        return count_operations(values, variables_in([*self._variables, *self._first_pass]))

    @cached_property
    def by_case(self) -> int:
        """And each case, in gathers."""
        values = [x for column in self._columns if column.cell for x in column.values]
        cells = {column.cell for column in self._columns}
        loads = [x for x in walk(values, cells.__contains__) if x.op == "load" and x.is_varying]
        return GATHER * (len(loads) - len(values))

    @property
    def most_cells(self) -> int:
        return max((column.cells for column in self._columns), default=1)

    def _find_columns(self) -> list[_Column]:
        changing, inner = variables_in(self._variables), variables_in(self._first_pass)
        shares: dict[Node, _Share] = {}
        found: dict[tuple[Node | None, int], dict[Node, None]] = defaultdict(dict)
        for node in self._nodes:
            if share := _share_of(node, shares, changing | inner):
                shares[node] = share
                continue
            for x in (x for x in node.parts if x in shares and x.uses & changing):
                if shares[x].operations >= WORTH_A_READ and not (x.shape and x.uses & inner):
                    found[shares[x].cell, x.uses & inner][x] = None
        return [
            _Column([*values], cell, {x: k for x, k in self._first_pass.items() if x.uses & used})
            for (cell, used), values in found.items()
        ]

    def writes(self, row: Node, known: dict[Node, Node]) -> list[Node]:
        """The effects that fill a row. `known` has the values of the variables for it."""
        pairs = zip(self._columns, self._starts, strict=True)
        return [column.write(row * self.width + start, known) for column, start in pairs]

    def reading(self, row: Node, token: Node) -> Node:
        """The program, which then reads them from that row."""
        new: dict[Node, Node] = {}
        pairs = zip(self._columns, self._starts, strict=True)
        homes = {x: (column, start) for column, start in pairs for x in column.values}
        reads: dict[Node, Node] = {}

        def read(node: Node, _: list[Node]) -> Node | None:
            if node in homes and node not in reads:
                column, start = homes[node]
                cell = new[column.cell] if column.cell else None
                found = column.read(row * self.width + start, cell, token)
                reads.update(zip(column.values, found, strict=True))
            return reads.get(node)

        return rewritten(self.program, new, read)


def _share_of(node: Node, shares: dict[Node, _Share], shared: int) -> _Share | None:
    is_plain = node.op in ON_NUMBERS or node.op in ("load", "array", "constant", "argument")
    if node.op == "variable":
        return None if node.uses & ~shared else _Share(None, 0)
    if node.op == "seam" and len(node.args) > 1 and node.uses & ~shared and not node.shape:
        return _Share(node, 0)
    if not is_plain or node.kind == "effect" or node.op == "unlikely":
        return None
    if not all(x in shares for x in node.args):
        return None
    cells = {shares[x].cell for x in node.args} - {None}
    is_spread = node.op == "array" and node.uses and node.size > max(x.size for x in node.args)
    if len(cells) > 1 or is_spread or (cells and node.shape):
        return None
    if cells:  # Only gathers are then worth another.
        own, parts = GATHER * (node.op == "load"), [x for x in node.args if shares[x].cell]
    else:
        own, parts = COSTS.get(node.op, node.kind == "real") * bool(node.uses), list(node.args)
    operations = own + sum(shares[x].operations for x in parts)
    return _Share(next(iter(cells), None), min(operations, WORTH_A_READ))
