"""Take a step in pieces, where the scheme distrusts it whole.

A piece whose result is not finite is tried again as two halves. The paths in the lanes of machine
code visit the pieces together, and each takes part only in those that it needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from kst.engine.control import (
    Record,
    all_finite,
    any_lane,
    finite_or_not,
    raising_only_if,
    rarely,
    repeat,
    where,
    with_branches,
)
from kst.step.carry import Carry, Saved, Slot, Status
from kst.step.equation import BoundEquation
from kst.step.noise import Pieces, with_further
from kst.step.scheme import Scheme, apply_formula
from kst.types import Array

WHOLE = 1.0
LAST_RESORTS = Slot("last_resorts", Saved.FOR_WARNINGS)  # the steps that needed one
SPLITS = Slot("splits", Saved.FOR_WARNINGS)  # of steps and of pieces, which shows the true cost


class Walk(Record):
    """A path on its way through one step. Lengths and places are shares of the step."""

    shared = frozenset({"piece", "length"})

    y: Array
    reached: float
    gave_up: float  # 1 once a piece has taken the last resort
    splits: float
    piece: float  # numbered as in `Pieces`
    length: float

    @property
    def start(self) -> float:
        return self.piece * self.length - 1

    @property
    def is_due(self) -> bool:
        return self.reached == self.start


@dataclass
class SplitStep:
    scheme: Scheme
    sde: BoundEquation
    t: float
    dt: float
    pieces: Pieces
    further: Callable[[float, int], Array]  # normal numbers for a piece

    def take(self, carry: Carry, state: Array) -> tuple[Carry, Array]:
        """The carry with its counts, and the scheme's state after the step."""
        reached = where(carry.status == Status.RUNNING, 0.0, 1.0)
        walk = Walk(
            y=state, reached=reached, gave_up=0.0, splits=carry.splits, piece=WHOLE, length=1.0
        )
        walk = repeat(self._try_piece, walk, goes_on=lambda walk: walk.piece != WHOLE)
        last_resorts = carry.last_resorts + walk.gave_up
        return carry.replace(last_resorts=last_resorts, splits=walk.splits), walk.y

    def _on_piece(self, formula: Callable[..., Array], y: Array, walk: Walk) -> Array:
        t, dt = self.t + walk.start * self.dt, walk.length * self.dt
        noise = with_further(self.pieces.noise(walk.piece, dt), partial(self.further, walk.piece))
        sde = self.sde.during(y[0] if self.scheme.memory else y, t, dt)
        return apply_formula(self.scheme, formula, sde, y, t, dt, noise)

    def _try_piece(self, walk: Walk) -> Walk:
        y = raising_only_if(walk.is_due, lambda: self._on_piece(self.scheme.step, walk.y, walk))
        y, is_finite = (y, all_finite(y[0])) if self.scheme.memory else finite_or_not(y)
        is_refused = where(is_finite, False, walk.is_due)
        needs_care = any_lane(is_refused) | (walk.piece != WHOLE)
        return rarely(needs_care, self._go_on, walk.replace(y=y, before=walk.y, is_good=is_finite))

    def _go_on(self, walk: Walk) -> Walk:
        walk = with_branches(self._accept_or_refuse, walk)
        is_split = any_lane(walk.is_due)
        first_half = walk.replace(piece=2 * walk.piece, length=walk.length / 2)
        following = where(is_split, first_half, self._next_piece(walk))
        self.pieces.enter(following.piece, walk.piece, is_split, walk.y)
        return following

    def _accept_or_refuse(self, walk: Walk) -> Walk:
        if not walk.is_due:
            return walk.replace(y=walk.before)
        if walk.is_good:
            return walk.replace(reached=walk.start + walk.length)
        if walk.length > 0.5**self.scheme.halvings:
            return walk.replace(y=walk.before, splits=walk.splits + 1)
        y = self._on_piece(self.scheme.last_resort, walk.before, walk)
        return walk.replace(y=y, reached=walk.start + walk.length, gave_up=1.0)

    def _next_piece(self, walk: Walk) -> Walk:
        """The longest piece that starts where this one ends. After the last, that is the whole."""
        piece, length = walk.piece + 1, walk.length
        for _ in range(self.scheme.halvings + 1):
            is_first_half = np.floor(piece / 2) == piece / 2
            piece = where(is_first_half, piece / 2, piece)
            length = where(is_first_half, 2 * length, length)
        return walk.replace(piece=piece, length=length)
