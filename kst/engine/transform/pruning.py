"""Drop what loops carry in vain, since each array of that would cost a pass through memory."""

from collections import defaultdict
from dataclasses import replace

from kst.engine.ir.graph import Node, walk
from kst.engine.ir.loops import Body


def pruned(effect: Node, lanes: int) -> Node:
    """The same effect. With one lane, what holds in some lane holds, and masks nothing."""
    graph = effect.graph
    nodes = walk([effect], enters_loops=True)
    certain = {x for x in nodes if x.op == "in_some_lane" and lanes == 1}
    needed, new = _needed(effect, nodes, certain), dict.fromkeys(certain, graph.true)
    places: dict[Node, dict[int, int]] = {}  # of the results that each loop keeps
    with graph.exactly():
        for node in nodes:
            if node in new or node not in needed:
                continue
            if node.op == "loop":
                kept = [k for k, x in enumerate(node.value.carried) if x in needed]
                places[node] = {old: k for k, old in enumerate(kept)}
                new[node] = _keeping(node.value, kept).mapped(lambda x: new.get(x, x)).close()
            elif node.is_loop_result:
                [loop] = node.args
                new[node] = graph.result(new[loop], places[loop][node.value], node.kind, node.shape)
            elif node.op == "select" and node.args[0] in certain:
                new[node] = new[node.args[1]]
            else:
                new[node] = graph.rebuild(node, tuple([new[arg] for arg in node.args]))
    return new[effect]


def _keeping(body: Body, kept: list[int]) -> Body:
    carried, initial, updates = (
        [values[k] for k in kept] for values in (body.carried, body.initial, body.updates)
    )
    return replace(body, carried=carried, initial=initial, updates=updates)


def _needed(effect: Node, nodes: list[Node], certain: set[Node]) -> set[Node]:
    sources: dict[Node, list[Node]] = defaultdict(list)  # of each variable that is carried
    for body in (node.value for node in nodes if node.op == "loop"):
        for variable, *ends in zip(body.carried, body.initial, body.updates, strict=True):
            sources[variable] += ends
    needed, pending = set[Node](), [effect]
    while pending:
        if (node := pending.pop()) in needed or node in certain:
            continue
        needed.add(node)
        if node.op == "loop":
            body = node.value
            pending += [body.passes, body.enter, body.before, body.effect, body.proceed]
        elif node.is_loop_result:
            pending += [*node.args, node.args[0].value.carried[node.value]]
        elif node.op == "select" and node.args[0] in certain:
            pending.append(node.args[1])
        else:
            pending += sources.get(node, node.args)
    return needed
