"""Normal numbers as a pure function of a key, a stream, a path, a step and a slot.

Philox4x32-10 (Salmon and others, 2011) gives 128 bits, and Box and Muller's method turns them into
the numbers of two neighbouring steps. These definitions are fixed: stored seeds depend on them.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numpy as np

from kst.engine.ir.effects import load_lanes, store_lanes
from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.loops import Loop
from kst.engine.target.elementary import MANTISSA, log_of_normal, sin_cos_near_zero
from kst.engine.target.kernel import Kernel, register_lanes
from kst.types import Integers, Reals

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
    in_lanes: Callable[[Node, Node], tuple[Node, Node]] = lambda pair, slot: (pair, slot),
    is_due: Node | None = None,
) -> Node:
    """Loops that write numbers to a buffer, at `place(step - first, slot)`, if that `is_due`.

    `first` is even, and there must be room for an even number of steps. The lanes may hold several
    pairs or slots, in place of several paths. Two short passes, bits and then numbers, keep the
    processor busier than one long one.
    """
    graph = path.graph

    def each_pair(values: Callable[[Node, Node, list[Node]], list[Node]]) -> Node:
        pair, slot = Loop(graph), Loop(graph)
        places = [place(2 * pair.index + k, slot.index) for k in range(2)]
        numbers = values(*in_lanes(pair.index, slot.index), places)
        writes = list(map(store_lanes, [buffer] * 2, places, numbers))
        pair.close((steps + 1) >> 1, effects=[slot.repeat(slots, writes)], enter=is_due)
        return pair.node

    bits = each_pair(lambda pair, slot, _: _random_bits(stream, path, (first >> 1) + pair, slot))
    return each_pair(lambda _, __, at: _box_muller(*(load_lanes(buffer, x, bits) for x in at)))


@cache
def _kernel() -> Kernel:
    """Its lanes run along the paths, or along the pairs or the slots if their flag is 1."""
    graph, lanes = Graph(), 2 * register_lanes()
    block, given = Loop(graph), graph.argument

    def place(step: Node, slot: Node) -> Node:
        strides = given("block_stride"), given("step_stride"), given("slot_stride")
        return block.index * strides[0] + step * strides[1] + slot * strides[2]

    def in_lanes(pair: Node, slot: Node) -> tuple[Node, Node]:
        def spread(index: Node, flag: Node) -> Node:
            return index * (1 + flag * (lanes - 1)) + flag * graph.lane

        return spread(pair, given("along_pairs")), spread(slot, given("along_slots"))

    path = load_lanes("paths", block.index * lanes).apply("to_bits")
    sizes = given("first"), given("steps"), given("slots")
    done = fill(path, given("stream"), *sizes, place, in_lanes=in_lanes)
    return Kernel(block.repeat(given("blocks"), [done]), lanes)


def filled_up(paths: Integers, lanes: int) -> Integers:
    """Whole blocks of lanes. Spare lanes repeat the last path, as they do in a run."""
    return np.concatenate([paths, np.full(-len(paths) % lanes, paths[-1])], dtype=np.int64)


def draw(key: int, stream: int, paths: Integers, steps: range, slots: int) -> Reals:
    """The numbers of some paths, with shape (steps, slots, paths)."""
    skipped, lanes = steps.start % 2, 2 * register_lanes()
    count, width = len(steps) + skipped, len(paths)
    along_slots = width % lanes > 0 and slots >= 4 * lanes
    along_pairs = width % lanes > 0 and not along_slots
    rows = 2 * math.ceil(count / (2 * lanes if along_pairs else 2))
    columns = math.ceil(slots / lanes) if along_slots else slots
    if along_pairs or along_slots:
        noise, paths = np.empty((width, rows, columns, lanes)), paths.repeat(lanes)
    else:
        noise = np.empty((rows, columns, width // lanes, lanes)).transpose(2, 0, 1, 3)
    if noise.size:
        block_stride, step_stride, slot_stride, _ = (stride // 8 for stride in noise.strides)
        _kernel()(
            key=key, stream=stream, first=steps.start - skipped, paths=paths, steps=rows,
            slots=columns, blocks=len(noise), along_pairs=along_pairs, along_slots=along_slots,
            block_stride=block_stride, step_stride=step_stride, slot_stride=slot_stride,
            noise=noise.ravel("K"),
        )  # fmt: skip
    if along_pairs:
        by_step = noise.reshape(width, rows // 2, 2, slots, lanes).transpose(1, 4, 2, 3, 0)
        return by_step.reshape(rows * lanes, slots, width)[skipped:count]
    if along_slots:
        return noise.reshape(width, rows, -1).transpose(1, 2, 0)[skipped:count, :slots]
    return noise.transpose(1, 2, 0, 3).reshape(rows, slots, width)[skipped:count]
