"""The noise of a step's pieces, in machine code.

A step always reads its own place in the window. On entering a piece, that place is overwritten with
the piece's numbers, and at the end it gets the whole step's back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from kst.engine.control import layout_of
from kst.engine.ir.effects import Room, load_lanes
from kst.engine.ir.graph import Node
from kst.engine.ir.loops import Loop, for_each
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.symbols import real_part, truth
from kst.integrals.halves import split
from kst.integrals.modes import Modes
from kst.noise.normals import room_for
from kst.noise.streams import SPLITTING, Stream, stream_of_piece
from kst.runtime.compiled.window import Position, Window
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
        return self.make_noise(self.window.after(current_branch().token), dt)

    def enter(self, piece: float, previous: float, is_split: bool, y: Array) -> None:
        graph, branch, number = self.window.graph, current_branch(), _whole(piece)
        slots = {s: self.window.slots[s] for s in SPLITTING if s in self.window.slots}
        # Row p holds the numbers of piece p.
        tables = {s: Room.new(graph, 2 ** (self.halvings + 1) * slots[s]) for s in slots}

        splitting, parent = Loop(graph), _whole(previous)
        window = self.window.after(splitting.token)
        effects = [self._split(window, stream, tables[stream], parent) for stream in slots]
        enter = truth(is_split).apply("unlikely")
        splitting.close(1, effects=effects, enter=enter, before=branch.token)
        if self.knows_halves and slots:  # the caller runs the path again, with more of them
            is_unknown = 2 * _whole(previous) > graph.argument(KNOWN_PIECES)
            branch.raise_if(truth(is_split) & is_unknown)

        # The last piece's numbers have all been read once its result is known.
        free = self.window.after(branch.token, splitting.node, *layout_of(y).nodes(y))

        def copy(stream: Stream, slot: Node) -> Node:
            table = tables[stream].after(free.token)
            return free.write(stream, slot, table.read(number * slots[stream] + slot))

        copies = (for_each(graph, slots[stream], partial(copy, stream)) for stream in slots)
        branch.token = graph.after(branch.token, *copies)

    def _split(self, window: Window, stream: Stream, table: Room, parent: Node) -> Node:
        """Write the numbers of a piece, and those of its halves, to the table."""
        graph, slots = window.graph, window.slots[stream]
        noises = self.m if stream is Stream.MODES else slots  # a tail splits like a first mode
        modes, each_noise = slots // noises, Loop(graph)

        def of_noise(read: Callable[[Node], Node]) -> Modes:
            return Modes(graph, modes, lambda mode: read(each_noise.index + mode * noises))

        def write(piece: Node, values: Modes) -> Node:
            start = piece * slots + each_noise.index
            return for_each(
                graph, modes, lambda k: table.write(start + k * noises, values.entry(k))
            )

        guess: Callable[[Node], Node] = partial(_known_half, window.position, parent, slots)
        row = slots
        if not (self.knows_halves and stream is Stream.MODES):
            word = stream_of_piece(stream, parent) + window.shift
            guess, row = window.position.drawn(word, slots).read, room_for(slots)
        whole = of_noise(partial(window.read, stream))
        first, second = split(whole, of_noise(guess), of_noise(lambda k: guess(k + row)), modes)
        writes = [write(parent, whole), write(2 * parent, first), write(2 * parent + 1, second)]
        return each_noise.repeat(noises, writes)


def _known_half(position: Position, parent: Node, slots: int, slot: Node) -> Node:
    known, width = map(parent.graph.argument, [KNOWN_PIECES, "width"])
    first = (position.step * known + 2 * parent - 2) * slots
    place = (first + slot) * width + position.column
    return load_lanes(HALVES, (2 * parent > known).select(0, place))


def _whole(piece: float) -> Node:
    return real_part(piece).apply("to_int")
