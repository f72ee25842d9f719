"""The window: the random numbers of a batch of steps, few enough to stay in the cache.

Each stream has a buffer of shape (steps, slots, paths). The kernel fills it with seeded numbers
itself, or else the caller fills it from the source. A kernel that draws can be handed a full
window all the same, with one such buffer for each block of lanes. That saves compiling another.
"""

from collections.abc import Sequence
from copy import copy
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from kst.engine.ir.effects import SCRATCH, Room, load_lanes, store_lanes
from kst.engine.ir.graph import Node
from kst.engine.target.kernel import aligned
from kst.noise.normals import FEW_SLOTS, TOGETHER, fill, room_for
from kst.noise.source import Source
from kst.types import Buffers, Integers

STEPS_HANDED = "steps handed"  # the argument that says how many, if any
DRAWN_AT_ONCE = 2**11  # numbers: they fit the first-level cache


class Position(NamedTuple):
    """Where the kernel is, as nodes."""

    path: Node  # the number of the path in each lane
    column: Node  # the place of the first lane among the paths of the call
    first_step: Node  # of the batch
    step: Node  # within the batch

    @property
    def number(self) -> Node:
        """Of the step in the run."""
        return self.first_step + self.step

    def drawn(self, word: Node, slots: int) -> Room:
        """Sets of numbers, of which two serve, from a stream that has a counter for each step.

        Each takes `room_for(slots)`.
        """
        row, two = room_for(slots), word.graph.constant(2, "int")
        room = Room.new(word.graph, TOGETHER * row)

        def place(side: Node, slot: Node) -> Node:
            return room.place(side * row + slot)

        return room.after(fill(self.path, word, TOGETHER * self.number, two, slots, place, SCRATCH))


class Window:
    """As it is at the moment of its `token`."""

    is_whole_step = True

    def __init__(self, position: Position, token: Node, is_drawn_in_kernel: bool):
        self.graph, self.is_drawn_in_kernel = position.step.graph, is_drawn_in_kernel
        self.position, self.token = position, token
        self.shift = self.graph.constant(0, "int")  # of the streams that split its steps
        self.slots: dict[IntEnum, int] = {}  # the numbers that a step reads from each stream
        self._slots_read: dict[Node, int] = {}

    def after(self, *effects: Node) -> Self:
        later = copy(self)
        later.token = self.graph.after(self.token, *effects)
        return later

    @property
    def numbers_per_step(self) -> int:
        return sum(self.slots.values())

    @property
    def draws_side_by_side(self) -> bool:
        """Whether a lone path has enough slots for that."""
        return self.is_drawn_in_kernel and max(self.slots.values(), default=0) > FEW_SLOTS

    def reserve(self, stream: IntEnum, slots: int) -> None:
        self.slots[stream] = max(self.slots.get(stream, 0), slots)

    def read(self, stream: IntEnum, slot: Node | int) -> Node:
        place = self._place(stream, self.position.step, slot)
        value = load_lanes(_buffer(stream), place, self.token)
        self._slots_read[value] = slot if isinstance(slot, int) else 0
        return value

    def write(self, stream: IntEnum, slot: Node | int, value: Node) -> Node:
        place = self._place(stream, self.position.step, slot)
        return store_lanes(_buffer(stream), place, value, self.token)

    def _place(self, stream: IntEnum, step: Node, slot: Node | int) -> Node:
        slots = self.graph.argument(_slots_argument(stream))
        if self.is_drawn_in_kernel:  # it then holds only the paths in the lanes
            block = self.position.column * (slots * self.graph.argument(STEPS_HANDED))
            return step * (slots * self.graph.lanes) + block + self.graph.lanes * slot
        width = self.graph.argument("width")
        return step * (slots * width) + self.position.column + width * slot

    def draws(self, count: Node, step: Sequence[Node]) -> list[Node]:
        """The loops that fill the window for the nodes of a step, if that is the kernel's job."""
        streams = self.slots if self.is_drawn_in_kernel else ()
        return [self._draw(stream, self._first_needed(stream, step), count) for stream in streams]

    def _first_needed(self, stream: IntEnum, step: Sequence[Node]) -> int:
        """The first states often have no noise. Their slots stay empty."""
        nodes = (x for x in step if x.op == "load_lanes" and x.value == _buffer(stream))
        return min((self._slots_read.get(node, 0) for node in nodes), default=0)

    def _draw(self, stream: IntEnum, skipped: int, count: Node) -> Node:
        path, first = self.position.path, self.position.first_step
        return fill(
            path, stream, first, count, self.slots[stream] - skipped,
            lambda step, slot: self._place(stream, step, slot + skipped), _buffer(stream),
            lambda k, slot: (k, slot + skipped), self.graph.argument(STEPS_HANDED).equals(0),
        )  # fmt: skip

    @property
    def arguments(self) -> dict[str, int]:
        return {_slots_argument(stream): self._row(stream) for stream in self.slots}

    def _row(self, stream: IntEnum) -> int:
        return room_for(self.slots[stream]) if self.is_drawn_in_kernel else self.slots[stream]

    def steps_drawn_at_once(self, lanes: int) -> int:
        numbers = TOGETHER * max(self.numbers_per_step, 1) * lanes
        return TOGETHER * max(DRAWN_AT_ONCE // numbers, 1)

    def empty(self, lanes: int) -> Buffers:
        """Room for the kernel to draw in."""
        size = (self.steps_drawn_at_once(lanes) + TOGETHER) * lanes  # for a start within a counter
        return {_buffer(stream): aligned(size * self._row(stream)) for stream in self.slots}

    def filled(self, source: Source, paths: Integers, steps: range) -> Buffers:
        return {
            _buffer(stream): np.ascontiguousarray(source.numbers(stream, paths, steps, slots))
            for stream, slots in self.slots.items()
        }

    def handed(self, source: Source, paths: Integers, steps: range, lanes: int) -> Buffers:
        """For a kernel that would draw them, and so from a counter's first step on."""
        steps = range(steps.start // TOGETHER * TOGETHER, steps.stop)
        windows: Buffers = {}
        for stream, slots in self.slots.items():
            numbers = source.numbers(stream, paths, steps, slots)
            window = np.empty((len(paths) // lanes, len(steps), self._row(stream), lanes))
            window[:, :, :slots] = np.moveaxis(numbers.reshape(len(steps), slots, -1, lanes), 2, 0)
            windows[_buffer(stream)] = window
        return windows


def _buffer(stream: IntEnum) -> str:
    return f"window of {stream.name}"


def _slots_argument(stream: IntEnum) -> str:
    return f"slots of {stream.name}"
