"""Where the random numbers of a run come from. A new kind of noise is a subclass of `Source`."""

import math
from abc import ABC, abstractmethod
from copy import copy
from enum import IntEnum
from typing import Self

import numpy as np

from kst.noise.normals import draw
from kst.noise.streams import checked_seed, key_of
from kst.types import Integers, Reals, Seed

PRESET_FIRINGS, PRESET_SLOTS = 5, 2
Presets = tuple[tuple[int, int], ...]  # the word of a stream, and how many of its slots


class Source(ABC):
    """The numbers that drive each step of each path.

    Attributes
    ----------
    seed : int or None
        The seed that repeats the run, if one does.
    is_drawn_in_kernel : bool
        Whether `numbers` are the normal numbers of `key`, which machine code can draw for itself.
    has_area_tail : bool
        Whether a Gaussian term may stand in for the part of each Lévy area that the truncation
        drops. It may not where the path is given, since that part is then given too.
    knows_halves : bool
        Whether a step that is split takes its halves from `halves`. If not, they are drawn.
    pieces : float
        The fewest straight pieces of the path in any step.
    is_held : bool
        Whether the numbers are in memory already, so that many paths may ask at once.
    presets : pairs
        The streams of events whose first firings take their numbers from `preset_table`. That has
        the shape (presets, firings, slots, paths), and begins with the path `first_preset`.
    """

    seed: int | None = None
    key = 0
    lasting_key = 0  # for numbers that must not depend on the steps
    shift = 0  # of the streams that split its steps
    is_drawn_in_kernel = False
    has_area_tail = False
    knows_halves = False
    pieces = math.inf
    is_held = False
    presets: Presets = ()
    preset_table: Reals = np.empty((0, 0, 0, 0))
    first_preset = 0

    @property
    def takes_a_drawing_kernel(self) -> bool:
        """It may do so without being drawn there, if it is used beside one that is."""
        return self.is_drawn_in_kernel

    @abstractmethod
    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        """The first `slots` numbers of a stream, with shape (steps, slots, paths)."""

    def halves(self, paths: Integers, steps: range, modes: int, depth: int) -> Reals:
        """The modes of the pieces of each step, with shape (steps, pieces * slots, paths).

        The pieces are the two halves, then the four quarters, and so on, `depth` times.
        """
        raise NotImplementedError

    def steps_at_once(self, paths: int) -> float:
        """The most steps to ask for, so that the caller can still be interrupted."""
        return math.inf

    def lost_variance(self, modes: int) -> float:
        """The largest share of its variance that any of the first `modes` lacks."""
        return 0.0


class Seeded(Source):
    """Independent normal numbers for each step."""

    is_drawn_in_kernel = True
    has_area_tail = True

    def __init__(self, seed: Seed, start: float):
        self.seed = checked_seed(seed)
        self.key = self.lasting_key = key_of(self.seed, start)

    def independent(self, number: int) -> Self:
        """One of many that have nothing in common with this one, nor with each other."""
        other = copy(self)
        other.key = other.lasting_key = key_of(self.key, float(number))
        return other

    @property
    def identity(self) -> object:
        return vars(self)

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        return draw(self.key, stream, paths, steps, slots)
