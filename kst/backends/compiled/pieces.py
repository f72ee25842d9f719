"""The noise of a step's pieces, in machine code.

A step always reads its own place in the window. On entering a piece, that place is overwritten with
the piece's numbers, and at the end it gets the whole step's back.
"""

from collections.abc import Callable
from dataclasses import dataclass

from kst.backends.compiled.window import Window
from kst.engine.control import layout_of
from kst.engine.graph import Node
from kst.engine.loops import Loop, Scratch, after, for_each, load_lanes
from kst.engine.normals import fill
from kst.engine.tracing.branches import current_run
from kst.engine.tracing.symbols import real_part, symbol, truth
from kst.engine.vector import Vector
from kst.integrals.halves import split
from kst.noise.streams import SPLITTING, Stream, stream_of_piece
from kst.step.noise import Noise, Pieces
from kst.types import Array

# If the source knows the halves, the caller passes this buffer and the number of pieces in it.
HALVES, KNOWN_PIECES = "halves", "known pieces"


@dataclass
class TracedPieces(Pieces):
    window: Window
    make_noise: Callable[[Window, float], Noise]
    m: int
    halvings: int
    knows_halves: bool

    def noise(self, piece: float, dt: float) -> Noise:
        return self.make_noise(self.window.as_of(real_part(piece)), dt)

    def enter(self, piece: float, previous: float, is_split: bool, y: Array) -> float:
        graph, number = self.window.graph, _whole(piece)
        slots = {s: self.window.slots[s] for s in SPLITTING if s in self.window.slots}
        # Row p holds the numbers of piece p.
        tables = {s: Scratch(graph, 2 ** (self.halvings + 1) * slots[s]) for s in slots}

        splitting = Loop(graph)
        parent = splitting.carry(_whole(previous), varying=False)
        effects = [x for s in slots for x in self._split(s, tables[s], parent)]
        splitting.close(1, [parent], effects, enter=truth(is_split))
        if self.knows_halves and slots:  # the caller runs the path again, with more of them
            is_unknown = 2 * _whole(previous) > graph.argument(KNOWN_PIECES)
            current_run().raise_if(truth(is_split) & is_unknown)

        ready = [splitting.node, *layout_of(y).nodes(y)]

        def copy(stream: Stream) -> Node:
            def one(slot: Node) -> Node:
                value = tables[stream].read(ready, number * slots[stream] + slot)
                return self.window.write(stream, slot, value)

            return for_each(graph, slots[stream], one)

        return symbol(after(list(map(copy, slots)), number).apply("to_real"))

    def _split(self, stream: Stream, table: Scratch, parent: Node) -> list[Node]:
        """Write the numbers of a piece, and those of its halves, to the table."""
        graph, window, slots = parent.graph, self.window.as_of(parent), self.window.slots[stream]
        noises = self.m if stream is Stream.MODES else slots  # a tail splits like a first mode
        modes, each_noise = slots // noises, Loop(graph)

        def of_noise(read: Callable[[Node], Node]) -> Vector:
            return Vector(graph, modes, lambda mode: read(each_noise.index + mode * noises))

        def write(piece: Node, values: Vector) -> Node:
            row = piece * slots + each_noise.index
            return for_each(graph, modes, lambda k: table.write(row + k * noises, values.entry(k)))

        is_known = self.knows_halves and stream is Stream.MODES
        guess = (self._known_halves if is_known else self._drawn_halves)(stream, parent)
        whole = of_noise(lambda slot: window.read(stream, slot))
        first, second = split(whole, of_noise(guess), of_noise(lambda k: guess(k + slots)), modes)
        writes = [write(parent, whole), write(2 * parent, first), write(2 * parent + 1, second)]
        return [each_noise.repeat(noises, writes)]

    def _drawn_halves(self, stream: Stream, parent: Node) -> Callable[[Node], Node]:
        position, slots = self.window.position, self.window.slots[stream]
        room, two = Scratch(parent.graph, 2 * slots), parent.graph.constant(2, "int")
        drawn = fill(
            position.path,
            stream_of_piece(stream, parent) + self.window.shift,
            2 * after([parent], position.number),
            two,
            slots,
            lambda side, slot: room.place(side * slots + slot),
            Scratch.BUFFER,
        )
        return lambda slot: room.read([drawn], slot)

    def _known_halves(self, stream: Stream, parent: Node) -> Callable[[Node], Node]:
        graph, position, slots = parent.graph, self.window.position, self.window.slots[stream]
        known, width = graph.argument(KNOWN_PIECES), graph.argument("width")
        first = (after([parent], position.step) * known + 2 * parent - 2) * slots

        def read(slot: Node) -> Node:
            place = (first + slot) * width + position.column
            return load_lanes(graph, HALVES, (2 * parent > known).select(0, place))

        return read


def _whole(piece: float) -> Node:
    return real_part(piece).apply("to_int")
