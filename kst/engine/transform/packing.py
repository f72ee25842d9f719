"""Lay out constants in the order in which a nest of loops reads them, as BLAS packs a matrix.

It is done once in a call of a kernel whose lanes run along elements. Each later pass through the
nest then reads one run of memory, where it would gather.
"""

import math

from kst.engine.ir import effects
from kst.engine.ir.effects import SCRATCH, Room
from kst.engine.ir.graph import Node, substitute, variables_in, walk
from kst.engine.ir.loops import Loop

MOST_PACKED = 2**21  # numbers. A larger matrix waits for memory, however it is read.


def packed(value: Node, counts: dict[Node, int], lanes: int, is_vector: bool) -> Node:
    """The same value, from a table if it depends on nothing but some of these counters.

    `counts` has the passes of their loops, the outer ones first. The value is a vector of so many
    `lanes`, or a scalar that comes from such vectors.
    """
    graph, width = value.graph, lanes if is_vector else 1
    counts = {counter: count for counter, count in counts.items() if value.uses & counter.uses}
    size = width * math.prod(counts.values())
    if value.uses & ~variables_in([*counts, graph.lane]) or not counts or size > MOST_PACKED:
        return value
    [start] = substitute([Room.new(graph, size).start], {graph.lanes: graph.constant(1, "int")})

    def place(indices: list[Node]) -> Node:
        flat = graph.constant(0, "int")
        for index, count in zip(indices, counts.values(), strict=True):
            flat = flat * count + index
        return start + flat * width

    loops = [Loop(graph, lanes) for _ in counts]
    indices = [loop.index for loop in loops]
    known = {x: x for x in walk([value]) if not x.uses & variables_in(counts)}
    known |= dict(zip(counts, indices, strict=True))
    store = effects.store_lanes if is_vector else effects.store
    done = store(SCRATCH, place(indices), *substitute([value], known))
    for loop, count in zip(loops[::-1], [*counts.values()][::-1], strict=True):
        done = loop.repeat(count, [done])
    load = effects.load_lanes if is_vector else effects.load
    return load(SCRATCH, place([*counts]), done, value.kind)
