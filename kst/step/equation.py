"""The equation as a scheme and the rules see it, written once for every backend.

It converts the drift to the scheme's calculus, keeps calls within the step's times, and stores a
diagonal or sparse noise as such. An `Evaluator` supplies the values: plain numbers, or traced ones.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, Self

import numpy as np

from kst.engine.control import array_of, squared_sizes, where
from kst.engine.ir.graph import Node, TraceError
from kst.engine.tracing.branches import is_tracing
from kst.engine.tracing.layout import Layout
from kst.integrals.words import Letters
from kst.model.bounds import Box
from kst.model.correlation import Mixing, row_times
from kst.model.delays.past import PAST
from kst.model.fields import Fields
from kst.model.structure import Structure, is_linear
from kst.step.matrices import MAX_DENSE, diagonal_matrix, mixed, sparse_matrix
from kst.step.noise import checked_letters
from kst.step.past import Recollection
from kst.step.scheme import Equation
from kst.types import Array, Parameters

DIFFERENCE_STEP = 1e-4  # as a share of the noise's move in one step
EVERY_ENTRY = slice(None)


class Evaluator(Protocol):
    """Computes the user's functions, and expressions derived from them, at any point."""

    @property
    def fields(self) -> Fields | None:
        """The exact derivatives, if there are any."""

    @property
    def mixing(self) -> Mixing | None:
        """The matrix that correlates the noises, if they are."""

    @property
    def past(self) -> Recollection | None:
        """If the run keeps it."""

    def centred(self, y: Array, t: float) -> "Evaluator":
        """An evaluator for which this point is the cheapest."""

    def call(
        self,
        role: str,
        y: Array,
        t: float,
        entries: slice = EVERY_ENTRY,
        extras: Parameters | None = None,
    ) -> Array:
        """Some entries of a function's flattened result. It gets the `extras` that it declares."""

    def value_of(self, nodes: list[Node], y: Array, t: float, layout: Layout) -> Array:
        """Expressions from `fields`."""


class BoundEquation(Equation):
    """`last` is the run's last time, and `margin` is how far a time of the run may be off.

    Without exact derivatives it takes central differences, on the scale of a step of `dt`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        structure: Structure,
        calculus: str,
        last: float,
        margin: float,
        dt: float,
    ):
        self._evaluator, self.code, self._calculus = evaluator, structure.code, calculus
        self.last_time, self.margin, self.usual_step = last, margin, dt
        self._ends: tuple[float, float, float] | None = None  # of the step, and a margin
        self._steady, self.past = structure.steady, evaluator.past
        if self.past and self.past.form.has_jumps:  # which come back as switches
            self._steady -= {role for role, names in self.code.extras if PAST in names}
        if not self._steady >= {"drift", "diffusion"}:  # derivatives take both at one time
            self._steady -= {"drift", "diffusion"}
        self.n, self.m = self.code.n, self.code.m
        self.is_additive, self.is_diagonal = structure.is_additive, structure.is_diagonal
        self.is_decoupled, self.is_smooth = structure.is_decoupled, not structure.flaws
        self.has_noise = np.ones(self.n, bool)
        self.has_noise[list(structure.noiseless)] = False

    def within(self, t: float, dt: float) -> Self:
        """The equation for one step."""
        step = object.__new__(type(self))
        vars(step).update(vars(self))
        step._ends = t, t + dt, where(dt > 8 * self.margin, self.margin, dt / 8)
        return step

    def during(self, y: Array, t: float, dt: float) -> Self:
        """The same, with derivatives that are cheapest where the step starts."""
        step = self.within(t, dt)
        if is_tracing():
            step._evaluator = self._evaluator.centred(y, step._time("drift", t))
        return step

    def _time(self, role: str, t: float) -> float:
        """When a function is called, if it is asked for at `t`.

        One that may switch at an end of the step is called just inside, and so sees the step's own
        side. None is called past the last time, where a user's table may end.
        """
        if self._ends and role not in self._steady:
            start, end, margin = self._ends
            t = where(abs(t - end) < margin, end - margin, t)
            t = where(abs(t - start) < margin, start + margin, t)
        return where(t > self.last_time, self.last_time, t)

    def drift(self, y: Array, t: float) -> Array:
        drift = self._call("drift", y, t)
        if self._calculus == self.code.calculus or self.is_additive:
            return drift
        excess = self._ito_excess(self._clear_of_roots(y), t)
        return drift + excess if self._calculus == "ito" else drift - excess

    def diffusion(self, y: Array, t: float) -> Array:
        mixing = self._evaluator.mixing
        if self.code.stores_diagonal or (
            self.is_decoupled and (self.n > MAX_DENSE or is_tracing())
        ):
            return diagonal_matrix(self.amplitude(y, t), mixing)
        if self.code.pattern:
            return sparse_matrix(self._call("diffusion", y, t), self.code.pattern, mixing)
        written = self._call("diffusion", y, t).reshape(self.n, self.m)
        return row_times(written, mixing)

    def amplitude(self, y: Array, t: float) -> Array:
        if pattern := self.code.pattern:
            return pattern.row_sums(
                self._call("diffusion", y, t) * (pattern.rows == pattern.columns)
            )
        diagonal = EVERY_ENTRY if self.code.stores_diagonal else slice(None, None, self.n + 1)
        return self._call("diffusion", y, t, diagonal)

    def correlated(self, independent: Array) -> Array:
        return mixed(self._evaluator.mixing, independent)

    def column(self, k: int, y: Array, t: float) -> Array:
        if is_tracing() and not self.code.pattern:  # which can leave the other columns out
            return self.derivative((range(1, self.m + 1)[k],), y, t)
        return super().column(k, y, t)

    def derivative(self, word: Sequence[int], y: Array, t: float) -> Array:
        letters = checked_letters(word, self.m)
        if self._evaluator.fields is None and self._has_differences(letters):
            *along, last = letters
            field = partial(self.column, last - 1) if last else self.drift
            return (
                self._slope(field, y, t, self.column(along[0] - 1, y, t)) if along else field(y, t)
            )
        exact = self._field(self._exact().dense_word(letters), y, t)
        if letters == (0,) and self.code.clear_of_roots:  # At a wall, no noise adds the excess.
            return exact + (self._ito_excess(self._clear_of_roots(y), t) - self._ito_excess(y, t))
        return exact

    def _clear_of_roots(self, y: Array) -> Array:
        box = self.code.clear_of_roots
        return Box(*map(np.frombuffer, box)).clip(y) if box else y

    def _has_differences(self, letters: Letters) -> bool:
        return self._calculus != "ito" if letters == (0,) else len(letters) <= 2 and all(letters)

    def vanishes(self, word: Sequence[int]) -> bool:
        letters = checked_letters(word, self.m)
        if self._evaluator.fields is None and self._has_differences(letters):
            return len(letters) == 2 and (
                self.is_additive or (self.is_diagonal and len({*letters}) > 1)
            )
        return not self._exact().word(letters)

    def _call(self, role: str, y: Array, t: float, entries: slice = EVERY_ENTRY) -> Array:
        return self._evaluator.call(role, y, self._time(role, t), entries)

    # For the rules

    def values(self, role: str, y: Array, t: float) -> Array:
        """A function's flattened result, as this step sees it."""
        return self._call(role, y, t)

    def at_instant(self, role: str, y: Array, t: float, extras: Parameters | None = None) -> Array:
        """The same at the very time, on whichever side of a switch the user has put that."""
        return self._evaluator.call(
            role, y, where(t > self.last_time, self.last_time, t), EVERY_ENTRY, extras
        )

    def state_from(self, role: str, y: Array, t: float, extras: Parameters | None = None) -> Array:
        state = self.at_instant(role, y, t, extras)
        return state + 0j if self.code.is_complex else state

    def drift_at_a_wall(self, y: Array, t: float) -> Array:
        """The Itô drift, where the noise has vanished."""
        drift = self._call("drift", y, t)
        has_roots = self.code.clear_of_roots
        return drift + self._ito_excess(self._clear_of_roots(y), t) if has_roots else drift

    def is_steady(self, role: str) -> bool:
        """Whether a function certainly has no switch in time."""
        return role in self._steady

    def variances(self, y: Array, t: float) -> Array:
        """Of each state, per unit of time."""
        if self.code.stores_diagonal or self.is_decoupled:
            return squared_sizes(self.amplitude(y, t))
        if self.code.pattern and not self.code.is_correlated:
            return self.code.pattern.row_sums(squared_sizes(self._call("diffusion", y, t)))
        return np.sum(squared_sizes(self.diffusion(y, t)), axis=1)

    def transposed_times(self, y: Array, t: float, weights: Array) -> Array:
        """``weights @ diffusion(y, t)``."""
        if self.code.stores_diagonal or self.is_decoupled:
            weighted: Array = weights * self.amplitude(y, t)
        elif self.code.pattern:
            weighted = self.code.pattern.transposed_times(self._call("diffusion", y, t), weights)
        else:
            return weights @ self.diffusion(y, t)
        return row_times(weighted, self._evaluator.mixing)

    def loadings(self, role: str, y: Array, t: float, entry: int) -> Array:
        """How much each noise moves one value of a function."""
        fields, time = self._evaluator.fields, self._time("drift", t)
        if fields and self.code.is_traced(role):
            if gradient := fields.gradient(role, entry):
                return self.transposed_times(y, t, self._field(gradient, y, t))
            return self._evaluator.value_of(
                fields.loadings(role, entry), y, time, Layout((self.m,))
            )
        g, function = self.diffusion(y, t), partial(self._call, role)
        return array_of([self._slope(function, y, t, g[:, j])[entry] for j in range(self.m)])

    def slopes_if_linear(self, role: str, y: Array, t: float, count: int) -> Array | None:
        """Of a function's values, as all states rise together."""
        fields = self._evaluator.fields
        if not (fields and is_linear(self.code, role)):
            return None
        layout, time = Layout((count,)).on(fields.graph), self._time(role, t)
        return self._evaluator.value_of(fields.summed_slopes(role), y, time, layout)

    def _ito_excess(self, y: Array, t: float) -> Array:
        """The Itô drift less the Stratonovich drift: half of each column's slope along itself."""
        if fields := self._evaluator.fields:
            return self._field(fields.ito_excess, y, t)
        if self.is_decoupled:  # no noise depends on another's state, so all shift at once
            return self._slope(self.amplitude, y, t, self.amplitude(y, t)) / 2
        g = self.diffusion(y, t)
        slopes = [self._slope(partial(self.column, j), y, t, g[:, j]) for j in range(self.m)]
        return sum(slopes[1:], slopes[0]) / 2

    def _slope(
        self, function: Callable[[Array, float], Array], y: Array, t: float, direction: Array
    ) -> Array:
        size = DIFFERENCE_STEP * math.sqrt(self.usual_step)
        shift = size * direction
        return (function(y + shift, t) - function(y - shift, t)) / (2 * size)

    def _field(self, nodes: list[Node], y: Array, t: float) -> Array:
        return self._values(nodes, y, t, self.code.state)

    def _values(self, nodes: list[Node], y: Array, t: float, layout: Layout) -> Array:
        return self._evaluator.value_of(nodes, y, self._time("drift", t), layout)

    def _exact(self) -> Fields:
        if self._evaluator.fields is None:
            raise TraceError(
                "The scheme asks for derivatives, but the equation cannot be traced, or is large "
                "and the scheme does not declare `needs_derivatives = True`."
            )
        return self._evaluator.fields
