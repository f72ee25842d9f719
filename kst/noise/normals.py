"""Normal numbers as a pure function of a key, a stream, a path, a step and a slot.

Philox4x32-10 (Salmon and others, 2011) gives 128 bits for each counter. Box and Muller's method, in
single precision, turns them into the numbers of four neighbouring steps. These definitions are
fixed: stored seeds depend on them.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import numpy as np

from kst.engine.ir.effects import load_lanes, store_lanes
from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.loops import WIDTH, Loop, in_whole_vectors
from kst.engine.target.elementary import MANTISSA, log_of_normal
from kst.engine.target.kernel import Kernel, register_lanes
from kst.engine.target.singles import Singles, bits_of, in_both_halves, log
from kst.types import Integers, Reals

Bits = TypeVar("Bits", int, Node)

Law = Callable[[Node, Node], list[Node]]  # from two words of bits, the numbers of the first steps

STEP_BITS = 2  # the lowest of a step's number, which its counter lacks
TOGETHER = 2**STEP_BITS  # steps that have one counter
FEW_SLOTS = 16  # More are drawn side by side, in a kernel that holds one path.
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


def random_bits(
    stream: Node | int, path: Node, counter: Node, slot: Node, key: Node | None = None
) -> list[Node]:
    """Two words of 64 bits, held as if they were real numbers."""
    graph = path.graph
    a, b, c, d = philox(
        [path, counter, slot, graph.as_node(stream, "int")], key or graph.argument("key")
    )
    return [(high << 32 | low & LOW_WORD).apply("from_bits") for high, low in [(a, b), (c, d)]]


def normal(first: Node, second: Node) -> list[Node]:
    """Each half of the words gives two: 40 bits make a radius, 1 its sign, and 23 an angle."""
    u, v = first.apply("to_bits"), second.apply("to_bits")
    fine = Singles.of_integers(v & in_both_halves(2**9 - 1)).fma(2.0**-40, 2.0**-41)
    coarse = Singles.of_integers(u & in_both_halves(2**31 - 1))
    uniform = coarse.fma((1 - 2.0**-24) * 2.0**-31, fine)  # It never rounds to 1.
    sign = u & in_both_halves(2**31)
    radius = Singles(log(uniform).times(-2).sqrt().bits ^ sign)

    mantissa = (v >> 9) & in_both_halves(2**23 - 1)
    turn = Singles(mantissa | in_both_halves(bits_of(1)))  # between 1 and 2
    angle = turn.plus(-1.5).fma(math.pi, math.pi * 2.0**-24)  # within half a circle
    square = angle.times(angle)
    cosine = square.polynomial([(-1) ** k / math.factorial(2 * k) for k in range(7)])
    sine = square.polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]).times(angle)
    (a, c), (b, d) = radius.times(cosine).widened(), radius.times(sine).widened()
    return [a, b, c, d]


def uniform(first: Node, second: Node) -> list[Node]:
    """One, in double precision. It may be 1, but not 0."""
    between_1_and_2 = (first.apply("to_bits") & MANTISSA | 1023 << 52).apply("from_bits")
    return [2 - between_1_and_2]


def exponential(first: Node, second: Node) -> list[Node]:
    """Minus the logarithm of that."""
    with first.graph.exactly():
        return [-log_of_normal(*uniform(first, second))]


def room_for(slots: int) -> int:
    """In a row that `fill` writes to, from whichever slot on."""
    return in_whole_vectors(slots) + 5 * WIDTH if slots > FEW_SLOTS else slots


def _slots_side_by_side(slots: int) -> int:
    """Philox waits for its own products unless it has four registers of them."""
    if slots <= FEW_SLOTS:
        return 0
    widths = (x for x in (2 * WIDTH, 4 * WIDTH) if x <= 4 * register_lanes())
    return max((x for x in widths if -slots % x < slots / 8), default=WIDTH)


def fill(
    path: Node,
    stream: Node | int,
    first: Node,
    steps: Node,
    slots: Node | int,
    place: Callable[[Node, Node], Node],
    buffer: str = "noise",
    in_lanes: Callable[[Node, Node], tuple[Node, Node]] = lambda counter, slot: (counter, slot),
    is_due: Node | None = None,
    law: Law = normal,
) -> Node:
    """Loops that write numbers to a buffer, at `place(step - first, slot)`, if that `is_due`.

    `first` and the room for steps are multiples of `TOGETHER`. The lanes may hold several counters
    or slots, in place of several paths. Two short passes, bits and then numbers, keep the processor
    busier than one long one. Many slots need `room_for` them, since a whole vector is written.
    """
    graph = path.graph
    width = _slots_side_by_side(slots) if isinstance(slots, int) else 0
    if isinstance(slots, int) and width:  # The second pass works in place, and cannot overlap.
        padded = graph.constant(in_whole_vectors(slots, width), "int")
        slots = graph.lanes.equals(1).select(padded, slots)

    def each_counter(values: Callable[[Node, Node, list[Node]], list[Node]]) -> Node:
        counter, slot = Loop(graph), Loop(graph, width)
        places = [place(TOGETHER * counter.index + k, slot.index) for k in range(TOGETHER)]
        numbers = values(*in_lanes(counter.index, slot.index), places)
        writes = list(map(partial(store_lanes, buffer), places, numbers))
        counters = (steps + (TOGETHER - 1)) >> STEP_BITS
        counter.close(counters, effects=[slot.repeat(slots, writes)], enter=is_due)
        return counter.node

    start = first >> STEP_BITS
    bits = each_counter(lambda k, slot, _: random_bits(stream, path, start + k, slot))
    return each_counter(lambda _, __, at: law(*(load_lanes(buffer, x, bits) for x in at[:2])))


@cache
def _kernel(law: Law) -> Kernel:
    """Its lanes run along the paths, or along the counters or the slots if their flag is 1."""
    graph, lanes = Graph(), 2 * register_lanes()
    block, given = Loop(graph), graph.argument

    def place(step: Node, slot: Node) -> Node:
        strides = given("block_stride"), given("step_stride"), given("slot_stride")
        return block.index * strides[0] + step * strides[1] + slot * strides[2]

    def in_lanes(counter: Node, slot: Node) -> tuple[Node, Node]:
        def spread(index: Node, flag: Node) -> Node:
            return index * (1 + flag * (lanes - 1)) + flag * graph.lane

        return spread(counter, given("along_steps")), spread(slot, given("along_slots"))

    path = load_lanes("paths", block.index * lanes).apply("to_bits")
    sizes = given("first"), given("steps"), given("slots")
    done = fill(path, given("stream"), *sizes, place, in_lanes=in_lanes, law=law)
    return Kernel(block.repeat(given("blocks"), [done]), lanes)


def filled_up(paths: Integers, lanes: int) -> Integers:
    """Whole blocks of lanes. Spare lanes repeat the last path, as they do in a run."""
    return np.concatenate([paths, np.full(-len(paths) % lanes, paths[-1])], dtype=np.int64)


def draw(
    key: int, stream: int, paths: Integers, steps: range, slots: int, law: Law = normal
) -> Reals:
    """The numbers of some paths, with shape (steps, slots, paths)."""
    skipped, lanes = steps.start % TOGETHER, 2 * register_lanes()
    count, width = len(steps) + skipped, len(paths)
    along_slots = width % lanes > 0 and slots >= 4 * lanes
    along_steps = width % lanes > 0 and not along_slots
    rows = TOGETHER * math.ceil(count / TOGETHER / (lanes if along_steps else 1))
    columns = math.ceil(slots / lanes) if along_slots else slots
    if along_steps or along_slots:
        noise, paths = np.empty((width, rows, columns, lanes)), paths.repeat(lanes)
    else:
        noise = np.empty((rows, columns, width // lanes, lanes)).transpose(2, 0, 1, 3)
    if noise.size:
        block_stride, step_stride, slot_stride, _ = (stride // 8 for stride in noise.strides)
        _kernel(law)(
            key=key, stream=stream, first=steps.start - skipped, paths=paths, steps=rows,
            slots=columns, blocks=len(noise), along_steps=along_steps, along_slots=along_slots,
            block_stride=block_stride, step_stride=step_stride, slot_stride=slot_stride,
            noise=noise.ravel("K"),
        )  # fmt: skip
    if along_steps:
        by_step = noise.reshape(width, rows // TOGETHER, TOGETHER, slots, lanes).transpose(
            1, 4, 2, 3, 0
        )
        return by_step.reshape(rows * lanes, slots, width)[skipped:count]
    if along_slots:
        return noise.reshape(width, rows, -1).transpose(1, 2, 0)[skipped:count, :slots]
    return noise.transpose(1, 2, 0, 3).reshape(rows, slots, width)[skipped:count]


def draw_at(
    key: int, stream: int, paths: Integers, counter: int, slots: int, law: Law = normal
) -> Reals:
    """For a stream with a counter for each step or firing: its first number, by slot and path."""
    first = TOGETHER * counter
    return draw(key, stream, paths, range(first, first + 1), slots, law)[0]


def draw_halves(key: int, stream: int, paths: Integers, steps: range, slots: int) -> Reals:
    """Likewise the first two, with shape (steps, 2, slots, paths)."""
    found = draw(key, stream, paths, range(TOGETHER * steps.start, TOGETHER * steps.stop), slots)
    return found.reshape(len(steps), TOGETHER, slots, -1)[:, :2]
