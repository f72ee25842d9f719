"""Compute a graph with NumPy, as machine code would in a single lane."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from kst.engine.ir.effects import READS, WRITES
from kst.engine.ir.graph import Node, walk
from kst.engine.ir.loops import UNTIL_DONE, Body
from kst.engine.ir.operations import MEANING, NoRule, Value

Given = Mapping[str, Value]  # buffers and arguments, by name


def evaluate(roots: list[Node], known: dict[Node, Value], given: Given) -> list[Value]:
    """From the values in `known`, which grows, so that later calls share the work."""
    evaluate_in_order(walk(roots, known.__contains__), known, given)
    return [known[root] for root in roots]


def evaluate_in_order(nodes: list[Node], known: dict[Node, Value], given: Given) -> None:
    with np.errstate(all="ignore"):
        for node in nodes:
            values = [known[arg] for arg in node.args]
            if node.op in MEANING:
                known[node] = MEANING[node.op](*values)
            else:
                known[node] = _value(node, values, known, given)


def _value(node: Node, values: list[Value], known: dict[Node, Value], given: Given) -> Value:
    match node.op:
        case "constant":
            return node.value
        case op if op in READS:
            return given[node.value].view(np.int64 if node.kind == "int" else float)[values[0]]
        case "array":
            return node.value.evaluate(*values)
        case "loop":
            return _run(node.value, known, given)
        case "result":
            return values[0][node.value]
        case "add_lanes":
            np.add.at(given[node.value], values[0], values[1])
            return None
        case op if op in WRITES:
            given[node.value].view(float)[values[0]] = values[1]
            return None
        case "after":
            return None
        case "argument":
            return np.int64(given[node.value])
        case "any_lane":
            return values[0]
        case _ if node in (node.graph.lane, node.graph.lanes):
            return int(node is node.graph.lanes)
    raise NoRule("evaluate", node.op)


def _run(body: Body, known: dict[Node, Value], given: Given) -> list[Value]:
    def read(nodes: Sequence[Node]) -> list[Value]:
        pairs = zip(nodes, body.carried, strict=True)
        return [np.broadcast_to(known[x], like.shape)[()] for x, like in pairs]

    carried = read(body.initial)
    for count in itertools.count() if known[body.enter] else ():
        known.update(zip(body.variables, [count, None, *carried], strict=True))
        evaluate_in_order(body.nodes, known, given)
        carried = read(body.updates)
        if not known[body.proceed] or count + 1 >= known[body.passes] != UNTIL_DONE:
            break
    return carried
