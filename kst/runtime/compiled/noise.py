"""The noise of a step as nodes of a graph, computed from the numbers in the window."""

from functools import cache, partial

from kst.engine.ir import arrays
from kst.engine.ir.graph import Node
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.symbols import real_part, symbol
from kst.integrals.modes import Modes
from kst.integrals.smooth_path import SmoothPath
from kst.integrals.words import Weights, Word
from kst.noise.streams import Stream
from kst.runtime.compiled.pieces import TracedPieces
from kst.runtime.compiled.window import Window
from kst.step.expansions import Expansions
from kst.step.noise import ExpandedNoise, Pieces
from kst.types import Array

EVERY_NOISE = -1  # as a letter, it stands for the array of all


class TracedNoise(ExpandedNoise):
    def __init__(self, expansions: Expansions, knows_halves: bool, window: Window, dt: float):
        super().__init__(expansions, dt)
        self._knows_halves = knows_halves and window.is_whole_step
        self._window, self._path = window, cache(self._smooth_path)

    def _smooth_path(self, size: int) -> SmoothPath:
        window, m = self._window, self._expansions.m
        window.reserve(Stream.MODES, size * m)

        def modes_of(noise: int) -> Modes:
            own = arrays.count(window.graph, (m,)) if noise == EVERY_NOISE else noise - 1
            return Modes(window.graph, size, lambda mode: window.read(Stream.MODES, mode * m + own))

        return SmoothPath(self._expansions.basis, size, modes_of)

    def _tensor(self, weights: Weights, is_ito: bool) -> Array:
        m, graph = self._expansions.m, self._window.graph
        if len(weights) == 1:

            def of_noise(place: Node | int) -> Node:
                letter = place + 1 if isinstance(place, int) else EVERY_NOISE
                return real_part(self._stratonovich(((letter, *weights),)))

            return Layout((m,)).on(graph).read(graph, of_noise)
        graph.check_room(m ** len(weights) // 4)
        return super()._tensor(weights, is_ito)

    def _truncated(self, word: Word, size: int) -> float:
        return symbol(self._path(size).integral(word))

    def _normal(self, stream: Stream, slot: int) -> float:
        self._window.reserve(stream, slot + 1)
        return symbol(self._window.read(stream, slot))

    def _pieces(self, halvings: int) -> Pieces:
        make_noise = partial(TracedNoise, self._expansions, self._knows_halves)
        m, knows_halves = self._expansions.m, self._knows_halves
        return TracedPieces(self._window, make_noise, m, halvings, knows_halves)
