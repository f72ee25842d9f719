"""A traced function, split into its instructions and its numbers.

Machine code depends on the instructions alone, so a changed constant needs no new compilation.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kst.engine.ir.graph import Graph, Node, walk
from kst.engine.ir.operations import Kind
from kst.engine.tracing.branches import Outcome
from kst.engine.tracing.layout import Layout
from kst.types import Reals


class Instruction(NamedTuple):
    op: str
    operands: tuple[int, ...]  # places in the list of the inputs, followed by the instructions
    value: Any  # as in `Node`
    kind: Kind


class Program(NamedTuple):
    """A function as straight-line code. It is hashable, and so can be the key of a cache."""

    arguments: tuple[Layout, ...]
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    raises: int  # the place of the condition under which the function raises an exception
    result: Layout

    def replay(
        self,
        graph: Graph,
        inputs: Sequence[Node],
        buffer: str,
        given: Mapping[int, Node] | None = None,
    ) -> Outcome[list[Node]]:
        """Build the function in `graph`. Its numbers are in the named buffer, unless `given`."""
        nodes, given = list(inputs), given or {}
        with graph.exactly():
            for op, places, value, kind in self.instructions:
                args = [nodes[place] for place in places]
                if op == "constant":
                    nodes.append(graph.constant(value, kind))
                elif op == "number":
                    nodes.append(given.get(value) or graph.load(buffer, value))
                elif op == "load":
                    nodes.append(graph.load(buffer, args[0], kind))
                elif op == "array":
                    nodes.append(value.apply(graph, *args))
                else:
                    nodes.append(graph.make(op, *args))
        return Outcome([nodes[place] for place in self.outputs], nodes[self.raises])


class TracedFunction(NamedTuple):
    program: Program
    numbers: Reals  # its tables, then its constants


def record(
    arguments: tuple[Layout, ...],
    inputs: Sequence[Node],
    outcome: Outcome[list[Node]],
    result: Layout,
) -> TracedFunction:
    """Split a function. Zeros and signs stay in the program, since they are structure."""
    tables = outcome.raises.graph.tables
    start = sum(map(len, tables))
    places = {node: place for place, node in enumerate(inputs)}
    magnitudes: dict[float, int] = {}
    instructions: list[Instruction] = []

    def add(instruction: Instruction) -> int:
        instructions.append(instruction)
        return len(inputs) + len(instructions) - 1

    for node in walk([*outcome.value, outcome.raises], places.__contains__):
        if node.op == "constant" and node.kind == "real" and node.value != 0:
            slot = magnitudes.setdefault(abs(node.value), start + len(magnitudes))
            places[node] = add(Instruction("number", (), slot, "real"))
            if node.value < 0:
                places[node] = add(Instruction("negative", (places[node],), None, "real"))
        else:
            operands = tuple([places[arg] for arg in node.args])
            places[node] = add(Instruction(node.op, operands, node.value, node.kind))
    outputs = tuple([places[node] for node in outcome.value])
    program = Program(arguments, tuple(instructions), outputs, places[outcome.raises], result)
    return TracedFunction(program, np.concatenate([*tables, list(magnitudes)]))
