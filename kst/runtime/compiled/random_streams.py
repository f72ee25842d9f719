"""The random numbers of the rules, computed in machine code where they are used."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial

from kst.engine.ir.effects import Room
from kst.engine.ir.graph import Node
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.symbols import real_part, symbol
from kst.noise.normals import Law, random_bits
from kst.noise.source import PRESET_FIRINGS, PRESET_SLOTS, Presets
from kst.noise.streams import OF_A_STRETCH, STRETCH, Stream
from kst.runtime.compiled.window import Window
from kst.step.noise import Noise
from kst.step.random_streams import RandomStreams
from kst.types import Array

LASTING_KEY, PRESET_TABLE = "lasting key", "preset table"


class TracedStreams(RandomStreams):
    def __init__(
        self, window: Window, make_noise: Callable[[Window, float], Noise], presets: Presets
    ):
        self._presets = presets
        self._window, self._make_noise, self._graph = window, make_noise, window.graph
        self.step = symbol(window.position.number.apply("to_real"))

    def draw(
        self, word: float, counter: float, count: int, law: Law, is_lasting: bool = False
    ) -> Array:
        graph = self._graph
        key, path = graph.argument(LASTING_KEY if is_lasting else "key"), self._window.position.path

        def drawn(slot: Node) -> Node:
            return law(*random_bits(_whole(word), path, _whole(counter), slot, key))[0]

        one: Callable[[Node], Node] = drawn
        layout = Layout((count,)).on(graph)
        for row, (preset, slots) in enumerate(self._presets if is_lasting else ()):
            if preset == word:
                one = partial(self._preset_or_else, one, row, slots, _whole(counter))
        return layout.read(graph, lambda slot: one(graph.as_node(slot, "int")))

    def _preset_or_else(
        self, drawn: Callable[[Node], Node], row: int, slots: int, firing: Node, slot: Node
    ) -> Node:
        graph, is_preset = self._graph, (firing < PRESET_FIRINGS) & (slot < slots)
        entry = is_preset.select((firing + row * PRESET_FIRINGS) * PRESET_SLOTS + slot, 0)
        column = self._window.position.path - graph.argument("first_preset")
        preset = graph.load(PRESET_TABLE, entry * graph.argument("preset_paths") + column)
        return is_preset.select(preset, drawn(slot))

    def noise_of(self, stretch: float, dW: Array, dt: float) -> Noise:
        layout = Layout(dW.shape).on(self._graph)
        pocket = _Pocket(self._window, _whole(stretch) * STRETCH, len(dW))
        first_modes = zip(layout.places(self._graph), layout.nodes(dW * (1 / dt**0.5)), strict=True)
        has_modes = Stream.MODES in pocket.rooms
        writes = [pocket.write(Stream.MODES, slot, x) for slot, x in first_modes if has_modes]
        return self._make_noise(pocket.after(*writes), dt)


class _Pocket(Window):
    """A window in scratch memory, for one stretch of a step. It has the whole step's slots."""

    is_whole_step = False

    def __init__(self, window: Window, shift: Node, noises: int):
        super().__init__(window.position, window.graph.beginning, is_drawn_in_kernel=True)
        self.slots, self.shift, self.rooms = dict(window.slots), shift, dict[IntEnum, Room]()
        for stream in (stream for stream in OF_A_STRETCH if stream in self.slots):
            word, slots = shift + int(OF_A_STRETCH[stream]), self.slots[stream]
            is_given = stream is Stream.MODES and slots <= noises  # by the increments
            room = Room.new(self.graph, slots) if is_given else self.position.drawn(word, slots)
            self.rooms[stream] = room

    def read(self, stream: IntEnum, slot: Node | int) -> Node:
        return self.rooms[stream].after(self.token).read(slot)

    def write(self, stream: IntEnum, slot: Node | int, value: Node) -> Node:
        return self.rooms[stream].after(self.token).write(slot, value)


def _whole(number: float) -> Node:
    node = real_part(number)
    return (
        node.args[0]
        if node.op == "to_real" and node.args[0].kind == "int"
        else node.apply("to_int")
    )
