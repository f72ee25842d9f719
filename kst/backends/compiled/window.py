"""The window: the random numbers of a batch of steps, few enough to stay in the cache.

Each stream has a buffer of shape (steps, slots, paths). The kernel fills it with seeded numbers
itself, or else the caller fills it from the source.
"""

from copy import copy
from enum import IntEnum
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from kst.engine.graph import Node
from kst.engine.kernel import aligned
from kst.engine.loops import after, load_lanes, store_lanes
from kst.engine.normals import fill
from kst.noise.source import Source
from kst.types import Buffers, Integers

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


class Window:
    is_whole_step = True

    def __init__(self, position: Position, is_drawn_in_kernel: bool):
        self.graph, self.is_drawn_in_kernel = position.step.graph, is_drawn_in_kernel
        self.position = position
        self.shift = self.graph.constant(0, "int")  # of the streams that split its steps
        self.slots: dict[IntEnum, int] = {}  # the numbers that a step reads from each stream

    def as_of(self, moment: Node) -> Self:
        """The same window, read only once `moment` is known, since it is written to in between."""
        view = copy(self)
        view.position = self.position._replace(step=after([moment], self.position.step))
        return view

    @property
    def numbers_per_step(self) -> int:
        return sum(self.slots.values())

    def reserve(self, stream: IntEnum, slots: int) -> None:
        self.slots[stream] = max(self.slots.get(stream, 0), slots)

    def read(self, stream: IntEnum, slot: Node | int) -> Node:
        return load_lanes(
            self.graph, self.buffer(stream), self._place(stream, self.position.step, slot)
        )

    def write(self, stream: IntEnum, slot: Node | int, value: Node) -> Node:
        return store_lanes(
            self.buffer(stream), self._place(stream, self.position.step, slot), value
        )

    def buffer(self, stream: IntEnum) -> str:
        return _buffer(stream)

    def _place(self, stream: IntEnum, step: Node, slot: Node | int) -> Node:
        slots = self.graph.argument(_slots_argument(stream))
        if self.is_drawn_in_kernel:  # it then holds only the paths in the lanes
            return step * (slots * self.graph.lanes) + self.graph.lanes * slot
        width = self.graph.argument("width")
        return step * (slots * width) + self.position.column + width * slot

    def draws(self, count: Node) -> list[Node]:
        """The loops that fill the window, if that is the kernel's job."""
        path, first = self.position.path, self.position.first_step
        return [
            fill(path, stream, first, count, slots, partial(self._place, stream), _buffer(stream))
            for stream, slots in self.slots.items()
            if self.is_drawn_in_kernel
        ]

    @property
    def arguments(self) -> dict[str, int]:
        return {_slots_argument(stream): slots for stream, slots in self.slots.items()}

    def steps_drawn_at_once(self, lanes: int) -> int:
        """An even number, since normal numbers come in pairs of steps."""
        return max(DRAWN_AT_ONCE // (max(self.numbers_per_step, 1) * lanes) // 2 * 2, 2)

    def empty(self, lanes: int) -> Buffers:
        """Room for the kernel to draw in."""
        size = self.steps_drawn_at_once(lanes) * lanes
        return {_buffer(stream): aligned(size * slots) for stream, slots in self.slots.items()}

    def filled(self, source: Source, paths: Integers, steps: range) -> Buffers:
        return {
            _buffer(stream): np.ascontiguousarray(source.numbers(stream, paths, steps, slots))
            for stream, slots in self.slots.items()
        }


def _buffer(stream: IntEnum) -> str:
    return f"window of {stream.name}"


def _slots_argument(stream: IntEnum) -> str:
    return f"slots of {stream.name}"
