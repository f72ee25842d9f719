"""The discrete Fourier transform, by Stockham's form of the FFT, which needs no reordering."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from kst.engine.ir.arrays import Opaque, Place, Reader, View, at_each_place, reduce
from kst.engine.ir.effects import Room
from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.operations import Shape, Value

RADICES = 8, 4, 2, 3, 5, 7, 11, 13
Pair = tuple[Node, Node]  # the real and the imaginary part of a number


@dataclass(frozen=True)
class Fourier(Opaque):
    """Along one `axis` of its two operands, a real and an imaginary part.

    The result has those two parts on a further, first axis.
    """

    axis: int

    @property
    def operations(self) -> int:
        return round(2 * math.prod(self.shape) * math.log2(self.shape[1 + self.axis]))

    def apply(self, graph: Graph, *operands: Node) -> Node:
        is_zero = all(x.is_constant(0) for x in operands)
        return graph.zero if is_zero else super().apply(graph, *operands)

    def evaluate(self, *operands: Value) -> Value:
        values = np.broadcast_to(operands[0] + 1j * operands[1], self.shape[1:])
        spectrum = np.fft.fft(values, axis=self.axis)
        return np.stack([spectrum.real, spectrum.imag])

    def pulled_back(self, node: Node, cotangent: Node, operand: int) -> Node:
        """The matrix is symmetric, so its adjoint is the same between two conjugations."""
        shape = self.shape[1:]
        real, imaginary = _parts(cotangent, shape)
        real, imaginary = transform(real, -imaginary, shape, self.axis)
        part = -imaginary if operand else real
        return part if node.args[operand].shape else reduce("add", part, shape)

    def write(self, node: Node, rooms: Sequence[Room], read: Reader) -> list[Node]:
        graph, shape, size = node.graph, self.shape[1:], node.size // 2

        def operand(index: Node) -> Pair:
            real, imaginary = (read(part, Place(shape, index)) for part in node.args)
            return real, imaginary

        source: Callable[[Node], Pair] = operand
        length, stride = shape[self.axis], math.prod(shape[self.axis + 1 :])
        for radix in radices(length) or []:
            room = rooms[0] if radix == length else Room.new(graph, 2 * size)
            done = _stage(source, room, size, length, stride, radix)
            source = partial(_stored, room.after(done), size)
            length, stride = length // radix, stride * radix
        return [done]


def transform(real: Node, imaginary: Node, shape: Shape, axis: int) -> Pair:
    """The length of the axis is above 1, and has `radices`."""
    return _parts(Fourier((2, *shape), axis).apply(real.graph, real, imaginary), shape)


def _parts(both: Node, shape: Shape) -> Pair:
    steps = tuple(map(tuple, np.eye(1 + len(shape), len(shape), -1, dtype=int).tolist()))
    real, imaginary = (
        View(shape, (k, *[0] * len(shape)), steps).apply(both.graph, both) for k in (0, 1)
    )
    return real, imaginary


def radices(length: int) -> list[int] | None:
    """Whose product is the length, unless that has a large prime factor."""
    found = []
    for radix in RADICES:
        while length % radix == 0 and (radix, length) != (8, 16):  # 4 * 4 is better than 8 * 2
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def _stored(room: Room, size: int, index: Node) -> Pair:
    return room.read(index), room.read(index + size)


def _stage(
    source: Callable[[Node], Pair], room: Room, size: int, length: int, stride: int, radix: int
) -> Node:
    """Split each transform of this length into `radix` shorter ones."""
    graph, rest = room.start.graph, length // radix
    twiddles = np.exp(-2j * np.pi / length * np.outer(np.arange(rest), np.arange(radix)))
    table = graph.table(twiddles.view(float))

    def butterfly(place: Place) -> list[Node]:
        row, group, offset = place.axes
        start, writes = row * (length * stride) + offset, []
        inputs = [source(start + (group + k * rest) * stride) for k in range(radix)]
        with graph.exactly(False):
            for k, value in enumerate(_written_out(inputs)):
                if k and rest > 1:
                    entry = (group * radix + k) * 2 + table
                    value = _times(value, *(graph.load("tables", entry + j) for j in (0, 1)))
                index = start + (group * radix + k) * stride
                writes += [room.write(index, value[0]), room.write(index + size, value[1])]
        return writes

    return at_each_place(graph, (size // (length * stride), rest, stride), butterfly)


def _written_out(values: list[Pair]) -> list[Pair]:
    """A short transform: by Cooley and Tukey's halving, or else by its definition."""
    count = len(values)
    if count % 2:
        terms = [[_turned(x, j * k / count) for j, x in enumerate(values)] for k in range(count)]
        zero = values[0][0].graph.zero
        return [(sum((x for x, _ in row), zero), sum((y for _, y in row), zero)) for row in terms]
    even = _written_out(values[::2])
    odd = [_turned(x, k / count) for k, x in enumerate(_written_out(values[1::2]))]
    pairs = list(zip(even, odd, strict=True))
    sums = [(a + c, b + d) for (a, b), (c, d) in pairs]
    return sums + [(a - c, b - d) for (a, b), (c, d) in pairs]


def _turned(value: Pair, turns: float) -> Pair:
    """Clockwise."""
    if turns == 0.25:
        return value[1], -value[0]
    angle = 2 * math.pi * (turns % 1)
    return _times(value, math.cos(angle), -math.sin(angle))


def _times(value: Pair, real: Node | float, imaginary: Node | float) -> Pair:
    a, b = value
    return a * real - b * imaginary, a * imaginary + b * real
