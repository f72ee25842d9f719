"""Decide which arrays go to memory. All others are computed within the loops that read them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cache
from typing import NamedTuple

from kst.engine.ir.arrays import Count, Opaque, Reduce, Reshape, Take
from kst.engine.ir.graph import Node, variables_in
from kst.engine.ir.operations import COSTS, ON_NUMBERS

SHORT_SUM = 4  # terms, which are written out
CHEAP = 2  # operations, which are repeated sooner than stored
WORTH_KEEPING = 6  # operations, past which an array that a loop does not change is stored before it
PAIRWISE = 4  # an array this many times the size of all that it comes from is never stored


class Stage(NamedTuple):
    """Single values, then arrays that are stored. Those in one group share a loop."""

    singles: list[Node]
    groups: list[list[Node]]


class _Effort(NamedTuple):
    """What one element takes, if only the arrays that must be stored are."""

    operations: int
    source: int  # the size of the largest array in memory that it reads


class _Reader(NamedTuple):
    loop: Hashable  # with the way in which it indexes
    depth: int
    repeats: bool = False  # whether it may read an element several times


def stages(nodes: list[Node], stored: Sequence[Node] = ()) -> list[Stage]:
    """An order in which to lower the nodes. Each stage needs only those before it."""
    forced = _must_be_stored(nodes) | set(stored)
    efforts = _efforts(nodes, forced)
    depth: dict[Node, int] = defaultdict(int)  # the most stored arrays between it and a root
    readers: dict[Node, set[_Reader]] = defaultdict(set)
    found: dict[int, Stage] = defaultdict(lambda: Stage([], []))
    groups: dict[Hashable, list[Node]] = {}
    loops = [variables_in(node.value.variables) for node in nodes if node.op == "loop"]

    @cache
    def home(uses: int) -> int:
        """The innermost loop that a value changes in. The inner ones are listed first."""
        return next((each for each in loops if uses & each), 0)

    for node in reversed(nodes):
        own = readers.pop(node, set())
        if node in forced or _is_worth_storing(node, efforts[node], own):
            within = home(node.uses)
            if not _can_join(node, _loop_of(node, depth[node], within), depth[node], own):
                depth[node] += 1
            key = _loop_of(node, depth[node], within)
            if key not in groups:
                found[depth[node]].groups.append(groups.setdefault(key, []))
            groups[key].append(node)
            own = {_Reader(key, depth[node])}
        elif not node.shape or node.kind == "effect":
            found[depth[node]].singles.append(node)
            own = {_Reader(node, depth[node])}
        passed = {_through(node, reader) for reader in own}
        for arg in node.parts:
            depth[arg] = max(depth[arg], depth[node])
            if arg.shape:
                readers[arg] |= passed
                is_invariant = bool(home(node.uses) and not arg.uses & home(node.uses))
                if is_invariant and efforts[arg].operations > WORTH_KEEPING:
                    readers[arg].add(_Reader(node, depth[node], repeats=True))
    return [Stage(found[k].singles[::-1], found[k].groups) for k in sorted(found, reverse=True)]


def is_long_sum(node: Node) -> bool:
    return isinstance(node.value, Reduce) and node.value.terms > SHORT_SUM


def is_search(node: Node) -> bool:
    """Whether it asks if any or all of some flags are set, which takes no particular order."""
    if not is_long_sum(node) or node.shape or node.value.op == "add":
        return False
    [flags] = node.args
    return flags.op == "to_real" and flags.args[0].kind == "bool"


def _can_join(node: Node, loop: Hashable, depth: int, readers: set[_Reader]) -> bool:
    """Whether the first to read an array is that loop, and only each element as it comes."""
    is_by_element = not (isinstance(node.value, Opaque) or is_long_sum(node))
    return is_by_element and {x for x in readers if x.depth == depth} == {_Reader(loop, depth)}


def _must_be_stored(nodes: list[Node]) -> set[Node]:
    forced = {node for node in nodes if isinstance(node.value, Opaque) or is_long_sum(node)}
    for node in nodes:
        if node.op == "loop":
            needed = [*node.value.initial, *node.value.updates]
        else:
            needed = list(node.args) if node.op == "after" else []
        forced.update(x for x in needed if x.shape and x.kind == "real" and not in_memory(x))
    return forced


def in_memory(node: Node) -> bool:
    """Whether it is an array that a loop carries, or one of several results."""
    return bool(node.shape) and node.op in ("variable", "result")


def _efforts(nodes: list[Node], forced: set[Node]) -> dict[Node, _Effort]:
    efforts: dict[Node, _Effort] = {}
    for node in nodes:
        if node in forced or in_memory(node) or not node.shape or node.kind == "int":
            efforts[node] = _Effort(0, node.size if node.kind == "real" and node.shape else 0)
            continue
        is_work = node.op in ON_NUMBERS or isinstance(node.value, Take | Reduce)
        inherited = [efforts[arg] for arg in node.args if arg.shape]
        operations = is_work * COSTS.get(node.op, 1) + sum(x.operations for x in inherited)
        efforts[node] = _Effort(min(operations, 100), max((x.source for x in inherited), default=0))
    return efforts


def _is_worth_storing(node: Node, effort: _Effort, readers: set[_Reader]) -> bool:
    is_storable = node.kind == "real" or (node.kind == "bool" and node.op != "unlikely")
    if not (node.shape and is_storable) or 0 < PAIRWISE * effort.source < node.size:
        return False
    if any(reader.repeats for reader in readers):
        return effort.operations > 0
    return len(readers) > 1 and effort.operations > CHEAP


def _loop_of(node: Node, depth: int, within: int) -> Hashable:
    """Arrays share one if they lie `within` the same loop, which is given by its variables."""
    if isinstance(node.value, Opaque):
        return node
    if is_search(node):
        return depth, node.args[0].shape, within, False
    return depth, node.shape, within, is_long_sum(node) and node.value.terms


def _through(node: Node, reader: _Reader) -> _Reader:
    """How a reader of the node reads its operands."""
    if isinstance(node.value, Opaque):
        return reader._replace(repeats=not node.value.reads_once)
    if node.op != "array" or isinstance(node.value, Reshape | Count) or is_search(node):
        return reader
    if isinstance(node.value, Reduce):
        return reader._replace(loop=(reader.loop, node.value))
    way = node.value, *node.args[1:]
    repeats = reader.repeats or node.size > node.args[0].size
    return _Reader((reader.loop, way), reader.depth, repeats)
