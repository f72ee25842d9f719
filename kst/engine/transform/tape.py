"""The tape: what the passes of a loop write down, so that they can be gone through backwards.

Each pass takes a record from the top of the tape. A record starts with the address of that of the
pass before, so loops may nest and run for any number of passes. All lanes share the addresses.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from kst.engine.ir.arrays import count
from kst.engine.ir.effects import READS, load, load_lanes, store_lanes
from kst.engine.ir.graph import Node, substitute

TAPE, CAPACITY = "tape", "capacity of the tape"  # The buffer is longer than that, by any record.
NO_RECORD = -1


class TapeRecord:
    """The nodes that each pass of one loop writes down."""

    def __init__(self, kept: Sequence[Node]):
        *offsets, self.size = itertools.accumulate((x.size for x in kept), initial=1)
        self.offsets = dict(zip(kept, offsets, strict=True))

    def _start(self, address: Node, node: Node) -> Node:
        graph = address.graph
        return address + (count(graph, node.shape) + self.offsets[node]) * graph.lanes

    def write(self, address: Node, node: Node, value: Node) -> Node:
        return store_lanes(TAPE, self._start(address, node), _as_real(value))

    def read(self, address: Node, node: Node) -> Node:
        """It needs no token, since the address is known only when the loop has ended."""
        start = self._start(address, node)
        varies = _varies_after_its_loop(node) if node.is_loop_result else node.is_varying
        real = load_lanes(TAPE, start) if varies else load(TAPE, start, node.graph.beginning)
        return real if node.kind == "real" else real > 0 if node.kind == "bool" else _as_int(real)


def last_record(loop: Node) -> Node:
    """Its address: a result that the loop has once it is `Recorder`'s."""
    return loop.graph.result(loop, len(loop.value.carried), "int")


def record_before(address: Node) -> Node:
    return _as_int(load(TAPE, address, address.graph.beginning))


def _varies_after_its_loop(result: Node) -> bool:
    carried = result.args[0].value.carried
    return result.value < len(carried) and carried[result.value].is_varying


def _as_real(x: Node) -> Node:
    if x.kind == "bool":
        return x.select(x.graph.one, 0.0)
    return x.apply("from_bits") if x.kind == "int" else x


def _as_int(x: Node) -> Node:
    return x.apply("to_bits")


class Recorder:
    """Makes loops write their records. `new` then maps the nodes of a program to their new forms.

    Past its capacity the tape is spoilt, but no other memory.
    """

    def __init__(self, records: dict[Node, TapeRecord]):
        self.records, self.new = records, dict[Node, Node]()

    def __call__(self, loop: Node, top: Node, first: Sequence[Node] = ()) -> Node:
        """Returns the top of the tape after the loop. The writes `first` come before it."""
        graph, body, record = loop.graph, loop.value, self.records[loop]
        last, top_of_pass = graph.variable("int"), graph.variable("int")
        capacity = graph.argument(CAPACITY)
        address = (top_of_pass < capacity).select(top_of_pass, capacity)

        def write(node: Node) -> Node:
            return record.write(address, node, substitute([node], self.new)[0])

        # An array is read only when it is used, and an inner loop may overwrite it before that.
        arrays_read, top_now = list[Node](), top_of_pass + record.size * graph.lanes
        for node in body.nodes:
            if node.op in READS and node.shape and node in record.offsets:
                arrays_read.append(write(node))
            elif node in self.records:
                top_now = self(node, top_now, arrays_read)

        writes = [store_lanes(TAPE, address, _as_real(last)), *map(write, record.offsets)]
        new = body.substituted(self.new)
        new = replace(
            new, before=graph.after(new.before, *first), effect=graph.after(new.effect, *writes)
        )
        initial = [graph.constant(NO_RECORD, "int"), top]
        self.new[loop] = new.carrying([last, top_of_pass], initial, [address, top_now]).close()
        return graph.result(self.new[loop], len(body.carried) + 1, "int")
