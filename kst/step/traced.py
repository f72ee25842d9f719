"""One step as graph nodes: the scheme is traced on symbols, like the user's functions."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from kst.engine.graph import Node, TooLarge, TraceError, substitute
from kst.engine.tracing.arrays import as_objects, read_only, wrap
from kst.engine.tracing.branches import Outcome, current_run, explore
from kst.engine.tracing.symbols import real_part, symbol, truth
from kst.engine.tracing.trace import Layout, run_on_copies
from kst.engine.vector import Vector
from kst.equation.fields import Fields
from kst.equation.structure import Structure
from kst.integrals.smooth_path import SmoothPath
from kst.integrals.words import Word
from kst.noise.streams import Stream
from kst.step.diagonal import MAX_DENSE, Diagonal
from kst.step.noise import Expansions, Noise, checked_word
from kst.step.scheme import Equation, Scheme
from kst.step.stopping import Stop, stop_within

ENTRIES_PER_NODE = 6  # zeros that are handed to the scheme cost time, but make no nodes


class TracedEquation(Equation):
    def __init__(self, fields: Fields, structure: Structure, calculus: str, t_end: Node):
        self._fields, self._form, self._calculus, self._t_end = fields, fields.form, calculus, t_end
        self.n, self.m = fields.form.n, fields.form.m
        self.is_additive, self.is_diagonal = structure.is_additive, structure.is_diagonal
        self._moved: dict[tuple[Node, ...], dict[Node, Node]] = {}
        self._entries = 0

    def _point(self, y: Any, t: Any) -> tuple[list[Node], Node]:
        time = real_part(t)
        if time is not self._fields.t:  # rounding must not carry it past the last time
            time = time.apply("minimum", self._t_end)
        return self._form.state.nodes(y), time

    def _call(self, role: str, y: Any, t: Any) -> list[Node]:
        values, raises = self._fields.call(role, *self._point(y, t))
        current_run().raise_if(raises)
        return values

    def _at(self, nodes: list[Node], y: Any, t: Any) -> list[Node]:
        """Move expressions in the fields' own point to another."""
        (state, time), own = self._point(y, t), (*self._fields.y, self._fields.t)
        nodes = [*nodes, self._fields.raises]
        if (point := (*state, time)) != own:
            if point not in self._moved:
                self._moved[point] = dict(zip(own, point, strict=True))
            nodes = substitute(nodes, self._moved[point])
        current_run().raise_if(nodes.pop())
        return nodes

    def _array(self, nodes: list[Node], *shape: int) -> Any:
        self._entries += len(nodes)
        if self._entries > (most := ENTRIES_PER_NODE * self._fields.graph.limit):
            raise TooLarge(f"it takes more than {most:,} coefficients")
        return Layout(shape, self._form.is_complex).symbols(nodes)

    def drift(self, y: Any, t: Any) -> Any:
        drift = self._array(self._call("drift", y, t), self.n)
        if self._calculus == self._form.calculus:
            return drift
        excess = self._array(self._at(self._fields.ito_excess, y, t), self.n)
        return drift + excess if self._calculus == "ito" else drift - excess

    def diffusion(self, y: Any, t: Any) -> Any:
        values = self._call("diffusion", y, t)
        if not self.is_diagonal:
            return self._array(values, self.n, self.m)
        if not self._form.is_declared_diagonal:
            values = list(np.array(values).reshape(self.n, self.n, -1).diagonal().T.flat)
        diagonal = self._array(values, self.n)
        return Diagonal(diagonal) if self.n > MAX_DENSE else wrap(np.diag(diagonal.data))

    def column(self, k: int, y: Any, t: Any) -> Any:
        return self.derivative((range(1, self.m + 1)[k],), y, t)

    def derivative(self, word: Sequence[int], y: Any, t: Any) -> Any:
        nodes = self._fields.dense_word(checked_word(word, self.m))
        return self._array(self._at(nodes, y, t), self.n)

    def vanishes(self, word: Sequence[int]) -> bool:
        return not self._fields.word(checked_word(word, self.m))

    def stop(self, y: Any, t: Any) -> Any:
        return symbol(self._call("stop", y, t)[0])

    def stop_loadings(self, y: Any, t: Any) -> Any:
        return Layout((self.m,), False).symbols(self._at(self._fields.stop_loadings, y, t))


class TracedNoise(Noise):
    """`read(stream, slot)` gives a normal number. `slots` counts those that each stream needs."""

    def __init__(self, expansions: Expansions, dt: Node, read: Callable[[Stream, Any], Node]):
        super().__init__(expansions, symbol(dt))
        self._graph, self._read, self._path = dt.graph, read, cache(self._smooth_path)
        self.slots = dict.fromkeys([Stream.MODES, Stream.AREA_TAILS, Stream.BRIDGE], 0)

    def _smooth_path(self, size: int) -> SmoothPath:
        m = self._expansions.m
        self.slots[Stream.MODES] = max(self.slots[Stream.MODES], size * m)

        def coordinates(i: int) -> Vector:
            return Vector(
                self._graph, size, lambda mode: self._read(Stream.MODES, mode * m + (i - 1))
            )

        return SmoothPath(self._expansions.basis, size, coordinates)

    def _truncated(self, word: Word, size: int) -> Any:
        return symbol(self._path(size).integral(word))

    def _tail(self, slot: int) -> Any:
        return self.normal(Stream.AREA_TAILS, slot)

    def normal(self, stream: Stream, slot: int) -> Any:
        self.slots[stream] = max(self.slots[stream], slot + 1)
        return symbol(self._read(stream, slot))

    def _array(self, entries: list[Any]) -> Any:
        return wrap(as_objects(entries))


def trace_step(
    scheme: Scheme, sde: TracedEquation, fields: Fields, dt: Node, noise: TracedNoise
) -> Outcome:
    """The next state, as nodes."""
    state = fields.form.state

    def call(step: Any, shadows: Any) -> Any:
        return step(sde, read_only(state.symbols(fields.y)), symbol(fields.t), symbol(dt), noise)

    (layout, nodes), raises = run_on_copies(fields.graph, scheme.step, call)
    if layout != state:
        raise TraceError(f"its step returns {layout}, but the state has {state}")
    return Outcome(nodes, raises)


def trace_increments(fields: Fields, noise: TracedNoise) -> list[Node]:
    return explore(fields.graph, lambda: list(map(real_part, noise.dW)), max).value


def trace_stop(
    sde: TracedEquation, fields: Fields, y: list[Node], dt: Node, noise: TracedNoise
) -> Outcome:
    """A `Stop` of nodes, for the step that ends at `y`."""
    state = fields.form.state

    def call() -> Stop:
        normals = noise._array([noise.normal(Stream.BRIDGE, slot) for slot in range(2)])
        ends = state.symbols(fields.y), state.symbols(y)
        stop = stop_within(sde, *ends, symbol(fields.t), symbol(dt), noise.dW, normals)
        dW = list(map(real_part, stop.dW))
        return Stop(truth(stop.happens), real_part(stop.fraction), state.nodes(stop.y), dW)

    def merge(condition: Node, a: Stop, b: Stop) -> Stop:
        scalars = map(condition.select, a[:2], b[:2])
        return Stop(
            *scalars, *(list(map(condition.select, *x)) for x in zip(a[2:], b[2:], strict=True))
        )

    return explore(fields.graph, call, merge)
