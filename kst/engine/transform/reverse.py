"""Reverse derivatives of a whole program: the gradient of one number by all its inputs.

A node's *cotangent* is the derivative of that number by the node. Cotangents go from results to
operands. Each loop writes a tape, and gets a twin that goes through its passes backwards.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from kst.engine.ir.arrays import Move, Opaque, reduce
from kst.engine.ir.effects import READS, store
from kst.engine.ir.graph import Node, substitute, variables_in, walk
from kst.engine.ir.loops import UNTIL_DONE, Loop, only_if
from kst.engine.ir.operations import COSTS, Shape
from kst.engine.ir.tangents import either, guard_of, plus
from kst.engine.transform.activity import Activity, activity, clear_of_poles
from kst.engine.transform.derivative import cotangent_of
from kst.engine.transform.fusion import is_long_sum
from kst.engine.transform.tape import CAPACITY, Recorder, TapeRecord, last_record, record_before

TAPE_NEEDED = "tape needed"  # a buffer, which gets that number if the capacity is too small
MANY_PASSES = 2**62

Cotangents = dict[Node, Node]
Collect = Callable[[Node, Node, Node], Node]  # an effect, from an input, its cotangent and a token


class Reversed(NamedTuple):
    done: Node  # the token for the end of both ways
    longest_record: int  # in numbers of one lane
    all_records: int


def pulled_back(
    seeds: Cotangents, effects: Sequence[Node], is_input: Callable[[Node], bool], collect: Collect
) -> Reversed:
    """A program that has these effects, and then collects the cotangents of its inputs.

    An input that a loop reads may be collected many times, with shares of its cotangent.
    """
    roots = list(seeds)
    graph, nodes = roots[0].graph, walk(roots)
    if_all_fits = Loop(graph)
    way_back = _WayBack(activity(roots, is_input), is_input, collect)
    collected = way_back.through(nodes, dict(seeds), if_all_fits.token)

    recorder, top = Recorder(way_back.records), graph.constant(0, "int")
    for loop in (node for node in nodes if node in way_back.records):
        top = recorder(loop, top)
        [address] = substitute([last_record(loop)], recorder.new)
        # The index is zero. It keeps the way back within the test for a spoilt tape.
        recorder.new[last_record(loop)] = address + if_all_fits.index
    fits = top <= graph.argument(CAPACITY)
    if_all_fits.close(1, effects=substitute(collected, recorder.new), enter=fits)
    place, needed = graph.constant(0, "int"), top.apply("to_real")
    asked = only_if(~fits, lambda token: [store(TAPE_NEEDED, place, needed, token)])
    sizes = [record.size for record in way_back.records.values()]
    done = graph.after(*substitute(effects, recorder.new), if_all_fits.node, asked)
    return Reversed(done, max(sizes, default=0), sum(sizes))


class _WayBack:
    def __init__(self, moving: Activity, is_input: Callable[[Node], bool], collect: Collect):
        self.moving, self.is_input, self.collect = moving, is_input, collect
        self.records: dict[Node, TapeRecord] = {}

    def through(self, nodes: Sequence[Node], cotangents: Cotangents, token: Node) -> list[Node]:
        """Hand the cotangents of these nodes on to what they are made of. Returns the effects."""
        effects: list[Node] = []
        for node in reversed(nodes):
            if node.op == "loop":
                if any(x in cotangents and self.moving[x] for x in node.value.results(node)):
                    effects.append(self._through_loop(node, cotangents, token))
            elif node not in cotangents or not self.moving[node] or node.is_loop_result:
                continue
            elif self.is_input(node):
                effects.append(self.collect(node, cotangents.pop(node), token))
            else:
                self._through_operation(node, cotangents.pop(node), cotangents)
        return effects

    def _through_operation(self, node: Node, cotangent: Node, cotangents: Cotangents) -> None:
        graph = node.graph
        # A zero of the other sign tells a rule that the operand moves, though not in this term.
        at_rest = [graph.constant(-0.0) if self.moving[arg] else graph.zero for arg in node.args]
        cotangent, guard = clear_of_poles(node, cotangent), graph.true
        if node.op == "array" and (own := guard_of(cotangent)) and not own.shape:
            cotangent, guard = cotangent.args[1], own
        for k, arg in enumerate(node.args):
            if self.moving[arg]:
                part = cotangent_of(node, cotangent, k, at_rest)
                _add(cotangents, arg, either(guard, part, graph.zero))

    def _through_loop(self, loop: Node, cotangents: Cotangents, token: Node) -> Node:
        graph, body, twin = loop.graph, loop.value, Loop(loop.graph)
        address, results = twin.carry(last_record(loop), varying=False), body.results(loop)
        places = [k for k, x in enumerate(body.carried) if self.moving[x]]
        inner: Cotangents = {}
        for k in places:
            cotangent = twin.carry(cotangents.pop(results[k], graph.zero), shape=results[k].shape)
            update = body.updates[k]
            _add(inner, update, _to_shape_of(update, _guarded(cotangent), cotangent.shape))

        nodes = [*self._views_of_inputs(body.inputs), *body.nodes]
        effects = self.through(nodes, inner, twin.token)
        outside = [x for x in body.inputs if x in inner and self.moving[x]]
        updates = [
            record_before(address),
            *(inner.get(body.carried[k], graph.zero) for k in places),
        ]
        updates += [twin.carry(graph.zero, shape=x.shape) + inner[x] for x in outside]

        known = self._from_the_tape(loop, [*updates, *effects], address)
        updates, effects = substitute(updates, known), substitute(effects, known)
        is_exact = body.passes.is_constant(1) or body.passes.is_constant(UNTIL_DONE)
        _, *ends = twin.close(
            body.passes if is_exact else MANY_PASSES, updates, effects, proceed=updates[0] >= 0,
            enter=None if body.enter is graph.true else (last_record(loop) >= 0).apply("unlikely"),
            before=token,
        )  # fmt: skip
        for x, end in zip([*(body.initial[k] for k in places), *outside], ends, strict=True):
            _add(cotangents, x, _to_shape_of(x, _guarded(end) if x.is_varying else end, end.shape))
        return twin.node

    def _views_of_inputs(self, nodes: Iterable[Node]) -> list[Node]:
        """Each pass collects their cotangents, which is cheaper than to carry such arrays."""

        def is_one(node: Node) -> bool:
            return is_one(node.args[0]) if isinstance(node.value, Move) else self.is_input(node)

        return walk((x for x in nodes if x.shape), lambda node: not is_one(node))

    def _from_the_tape(self, loop: Node, roots: list[Node], address: Node) -> dict[Node, Node]:
        """Decide what a pass writes down. All else that the roots need of it is computed again."""
        body, known, kept = loop.value, dict[Node, Node](), dict[Node, None]()
        own, bound = {*body.nodes, *body.variables}, variables_in(body.variables)

        def is_at_hand(node: Node) -> bool:
            if not node.uses & bound:
                known[node] = node
            elif (node.args[0] if node.op == "result" else node) in own and self._is_kept(node):
                kept[node] = None
            return node in known or node in kept

        walk(roots, is_at_hand)
        record = self.records[loop] = TapeRecord(list(kept))
        return known | {node: record.read(address, node) for node in kept}

    def _is_kept(self, node: Node) -> bool:
        is_written_to = node.op in READS and len(node.args) > 1
        if node.op in ("variable", "result") or is_written_to:
            return True
        if node.shape:
            return isinstance(node.value, Opaque) or is_long_sum(node)
        is_costly = node.op in COSTS or node.op in ("sqrt", "divide", "load") or is_long_sum(node)
        return node.kind == "real" and (is_costly or not self.moving[node])


def _add(cotangents: Cotangents, node: Node, part: Node) -> None:
    if not part.is_constant(0):
        cotangents[node] = plus(cotangents[node], part) if node in cotangents else part


def _guarded(cotangent: Node) -> Node:
    """A lane whose result is not used has no cotangent, but may have NaN among its values."""
    if cotangent.shape:
        return cotangent
    return either(~cotangent.equals(0), cotangent, cotangent.graph.zero)


def _to_shape_of(node: Node, cotangent: Node, shape: Shape) -> Node:
    """A single number may stand for a whole array."""
    return cotangent if node.shape else reduce("add", cotangent, shape)
