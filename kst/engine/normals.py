"""Normal numbers as a pure function of a key, a stream, a path, a step and a slot.

Philox4x32-10 (Salmon and others, 2011) gives 128 bits, and Box and Muller's method turns them into
the numbers of two neighbouring steps. These definitions are fixed: stored seeds depend on them.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from kst.engine.elementary import MANTISSA, log_of_normal, sin_cos_near_zero
from kst.engine.graph import Graph, Node
from kst.engine.kernel import Kernel, register_lanes
from kst.engine.loops import Loop, after, load_lanes, store, store_lanes

Bits = TypeVar("Bits", int, Node)

LOW_WORD = 2**32 - 1
MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
KEY_INCREMENTS = 0x9E3779B9, 0xBB67AE85


def philox(counter: list[Bits], key: Bits) -> list[Bits]:
    """Four words of 32 bits from four others. Higher bits of the result are rubbish."""
    a, b, c, d = counter
    for turn in range(10):
        first, second = (a & LOW_WORD) * MULTIPLIERS[0], (c & LOW_WORD) * MULTIPLIERS[1]
        low, high = key + turn * KEY_INCREMENTS[0], (key >> 32) + turn * KEY_INCREMENTS[1]
        a, b, c, d = (second >> 32) ^ (b ^ low), second, (first >> 32) ^ (d ^ high), first
    return [a, b, c, d]


def _random_bits(
    stream: Node | int, path: Node, pair: Node, slot: Node, key: Node | None = None
) -> list[Node]:
    """Two words of 64 bits, held as if they were real numbers."""
    graph = path.graph
    a, b, c, d = philox(
        [path, pair, slot, graph.as_node(stream, "int")], key or graph.argument("key")
    )
    return [(high << 32 | low & LOW_WORD).apply("from_bits") for high, low in [(a, b), (c, d)]]


def normal_at(key: Node, stream: Node, path: Node, pair: Node, slot: Node) -> Node:
    """The number of the first step of a pair."""
    return _box_muller(*_random_bits(stream, path, pair, slot, key))[0]


def exponential_at(key: Node, stream: Node, path: Node, pair: Node, slot: Node) -> Node:
    """Half the sum of the squares of a pair of numbers, which needs no sine."""
    radius_bits, _ = _random_bits(stream, path, pair, slot, key)
    with path.graph.exactly():
        return -log_of_normal(2 - _between_one_and_two(radius_bits))


def _between_one_and_two(bits: Node) -> Node:
    return (bits.apply("to_bits") & MANTISSA | 1023 << 52).apply("from_bits")


def _box_muller(first: Node, second: Node) -> list[Node]:
    """The low 52 bits give a radius, and an angle in a quadrant. The top bits turn it."""
    u, v = _between_one_and_two(first), _between_one_and_two(second)
    with first.graph.exactly():
        radius = (-2 * log_of_normal(2 - u)).apply("sqrt").apply("copysign", first)
        sine, cosine = sin_cos_near_zero((v - 1.5) * (math.pi / 2))
        is_turned = second.apply("to_bits") < 0
        return [radius * is_turned.select(sine, cosine), radius * is_turned.select(cosine, sine)]


def fill(
    path: Node,
    stream: Node | int,
    first: Node,
    steps: Node,
    slots: Node | int,
    place: Callable[[Node, Node], Node],
    buffer: str = "noise",
) -> Node:
    """Loops that write numbers to a buffer, at `place(step - first, slot)`.

    `first` is even, and there must be room for an even number of steps. Two short passes, bits and
    then numbers, keep the processor busier than one long one.
    """
    graph = path.graph

    def each_pair(values: Callable[[Node, Node, list[Node]], list[Node]]) -> Node:
        pair, slot = Loop(graph), Loop(graph)
        places = [place(2 * pair.index + k, slot.index) for k in range(2)]
        writes = map(store_lanes, [buffer] * 2, places, values(pair.index, slot.index, places))
        return pair.repeat((steps + 1) >> 1, [slot.repeat(slots, list(writes))])

    bits = each_pair(lambda pair, slot, _: _random_bits(stream, path, (first >> 1) + pair, slot))

    def numbers(pair: Node, slot: Node, places: list[Node]) -> list[Node]:
        return _box_muller(*(load_lanes(graph, buffer, after([bits], x)) for x in places))

    return each_pair(numbers)


@cache
def _across_paths() -> Kernel:
    graph, lanes = Graph(), 2 * register_lanes()
    stream, first, steps, slots, width = map(
        graph.argument, "stream first steps slots width".split()
    )
    block = Loop(graph)
    column = block.index * lanes
    path = load_lanes(graph, "paths", column).apply("to_bits")
    done = fill(path, stream, first, steps, slots, lambda k, s: (k * slots + s) * width + column)
    return Kernel([block.repeat(graph.argument("blocks"), [done])], lanes)


@cache
def _along_steps() -> Kernel:
    graph, lanes = Graph(), 2 * register_lanes()
    stream, first, slots, width = map(graph.argument, ["stream", "first", "slots", "width"])
    column, block, slot = Loop(graph), Loop(graph), Loop(graph)
    pair, path = block.index * lanes + graph.lane, graph.load("paths", column.index, "int")
    numbers = _box_muller(*_random_bits(stream, path, (first >> 1) + pair, slot.index))
    stride = slots * width
    start = 2 * lanes * stride * block.index + slot.index * width + column.index
    places = [graph.lane * (2 * stride) + (start + k * stride) for k in range(2)]
    writes = [store("noise", *each) for each in zip(places, numbers, strict=True)]
    done = block.repeat(graph.argument("blocks"), [slot.repeat(slots, writes)])
    return Kernel([column.repeat(width, [done])], lanes)


@cache
def _along_slots() -> Kernel:
    """For one path. The last block of slots overlaps the one before."""
    graph, lanes = Graph(), 2 * register_lanes()
    stream, first, pairs, slots = map(graph.argument, ["stream", "first", "pairs", "slots"])
    pair, block = Loop(graph), Loop(graph)
    start = (block.index * lanes < slots - lanes).select(block.index * lanes, slots - lanes)
    path, slot = graph.load("paths", 0, "int"), start + graph.lane
    numbers = _box_muller(*_random_bits(stream, path, (first >> 1) + pair.index, slot))
    writes = [
        store_lanes("noise", (2 * pair.index + k) * slots + start, numbers[k]) for k in (0, 1)
    ]
    return Kernel([pair.repeat(pairs, [block.repeat(graph.argument("blocks"), writes)])], lanes)


def filled_up(paths: NDArray[np.int64], lanes: int) -> NDArray[np.int64]:
    """Whole blocks of lanes. Spare lanes repeat the last path, as they do in the fused loop."""
    return np.append(paths, [paths[-1]] * (-len(paths) % lanes)).astype(np.int64)


def draw(
    key: int, stream: int, paths: NDArray[np.int64], steps: range, slots: int
) -> NDArray[np.float64]:
    """The numbers of some paths, with shape (steps, slots, paths)."""
    skipped, lanes = steps.start % 2, 2 * register_lanes()
    count = len(steps) + skipped
    if len(paths) % lanes and slots >= 4 * lanes:
        return _wide_draw(key, stream, paths, range(steps.start - skipped, steps.stop), slots)[
            skipped:
        ]
    if len(paths) % lanes == 0:
        kernel, blocks, room = _across_paths(), len(paths) // lanes, count + 1
    else:
        kernel, blocks, room = _along_steps(), -(-count // (2 * lanes)), count + 2 * lanes
    noise = np.empty((room, slots, len(paths)))
    if slots and len(paths):
        sizes = {"blocks": blocks, "steps": count, "slots": slots, "width": len(paths)}
        kernel(
            key=key, stream=stream, first=steps.start - skipped, paths=paths, noise=noise, **sizes
        )
    return noise[skipped:count]


def _wide_draw(
    key: int, stream: int, paths: NDArray[np.int64], steps: range, slots: int
) -> NDArray[np.float64]:
    """Many slots of few paths, from an even step."""
    kernel = _along_slots()
    pairs, blocks = -(-len(steps) // 2), -(-slots // kernel.lanes)
    noise = np.empty((len(paths), 2 * pairs, slots))
    sizes = {"first": steps.start, "pairs": pairs, "slots": slots, "blocks": blocks}
    for k, rows in enumerate(noise):
        kernel(key=key, stream=stream, paths=paths[k : k + 1].copy(), noise=rows, **sizes)
    return noise[:, : len(steps)].transpose(1, 2, 0)
