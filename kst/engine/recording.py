"""A traced function, split into its shape and its numbers, so that machine code can be reused."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kst.engine.graph import Graph, Kind, Node, walk


class Program(NamedTuple):
    """Straight-line code, hashable. Operands are positions, and the inputs come first."""

    steps: tuple[tuple[str, tuple[int, ...], Any, Kind], ...]
    outputs: tuple[int, ...]

    def replay(self, graph: Graph, inputs: Sequence[Node], buffer: str) -> list[Node]:
        """Build the outputs in `graph`, reading the numbers from the named buffer."""
        nodes = list(inputs)
        with graph.exactly():
            for op, places, value, kind in self.steps:
                args = [nodes[place] for place in places]
                if op == "constant":
                    nodes.append(graph.constant(value, kind))
                elif op == "number":
                    nodes.append(graph.load(buffer, value))
                elif op == "load":
                    nodes.append(graph.load(buffer, args[0]))
                else:
                    nodes.append(graph.make(op, *args))
        return [nodes[place] for place in self.outputs]


def record(inputs: Sequence[Node], outputs: Sequence[Node]) -> tuple[Program, NDArray[np.float64]]:
    """Split a function. Zeros and signs stay in the program, since they are structure."""
    tables = outputs[0].graph.tables
    start = sum(map(len, tables))
    places = {node: place for place, node in enumerate(inputs)}
    magnitudes: dict[float, int] = {}
    steps: list[tuple[str, tuple[int, ...], Any, Kind]] = []
    for node in walk(outputs, places.__contains__):
        if node.op == "constant" and node.kind == "real" and node.value != 0:
            slot = magnitudes.setdefault(abs(node.value), start + len(magnitudes))
            steps.append(("number", (), slot, "real"))
            if node.value < 0:
                steps.append(("negative", (len(inputs) + len(steps) - 1,), None, "real"))
        else:
            steps.append(
                (node.op, tuple([places[arg] for arg in node.args]), node.value, node.kind)
            )
        places[node] = len(inputs) + len(steps) - 1
    program = Program(tuple(steps), tuple([places[node] for node in outputs]))
    return program, np.concatenate([*tables, list(magnitudes)])
