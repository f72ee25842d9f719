"""Forward derivatives of a whole program, in several directions at once.

Each loop carries the tangents beside its values, so that nothing is computed or written twice.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from kst.engine.ir.graph import Node, substitute, walk
from kst.engine.ir.loops import Body
from kst.engine.transform.activity import activity, clear_of_poles
from kst.engine.transform.derivative import tangent_of

Tangents = dict[int, Node]  # by direction, for those in which a node moves


class Pushed(NamedTuple):
    values: list[Node]
    tangents: list[Tangents]


def pushed_forward(roots: Sequence[Node], of_input: Callable[[Node], Tangents]) -> Pushed:
    """Use the new values in place of the roots. `of_input` gives tangents only for an input."""
    zero, nodes = roots[0].graph.zero, walk(roots, enters_loops=True)
    tangents = {node: dict(of_input(node)) for node in nodes}
    moving = activity(roots, lambda node: sum(1 << k for k in tangents[node]))

    def directions(node: Node) -> list[int]:
        return [k for k in range(moving[node].bit_length()) if moving[node] >> k & 1]

    def further(body: Body) -> list[tuple[int, int]]:
        """The tangents that a loop carries after its values, by their places and directions."""
        return [(place, k) for place, x in enumerate(body.carried) for k in directions(x)]

    loops = [node for node in nodes if node.op == "loop"]
    for x in (x for loop in loops for x in loop.value.carried):
        tangents[x] = {k: x.graph.variable("real", x.is_varying, x.shape) for k in directions(x)}
    results: dict[tuple[Node, int], Tangents] = {}
    for loop in loops:
        for new_place, (place, k) in enumerate(further(loop.value), len(loop.value.carried)):
            result = loop.graph.result(loop, new_place, "real", loop.value.carried[place].shape)
            results.setdefault((loop, place), {})[k] = result

    for node in (node for node in nodes if moving[node] and not tangents[node]):
        if node.is_loop_result:
            tangents[node] = results[node.args[0], node.value]
            continue
        for k in directions(node):
            tangent = tangent_of(node, [tangents[arg].get(k, zero) for arg in node.args])
            tangents[node][k] = clear_of_poles(node, tangent)

    new: dict[Node, Node] = {}
    for loop in loops:
        if places := further(body := loop.value):
            carried, initial, updates = (
                [tangents[each[place]].get(k, zero) for place, k in places]
                for each in (body.carried, body.initial, body.updates)
            )
            new[loop] = body.carrying(carried, initial, updates).substituted(new).close()
    found = [
        dict(zip(tangents[x], substitute(tangents[x].values(), new), strict=True)) for x in roots
    ]
    return Pushed(substitute(roots, new), found)
