"""The Taylor-Stratonovich schemes. One rule gives every order.

A word is a tuple of letters, earliest first. The letter 0 is time and weighs 1; the letters
``1..m`` are the noises and weigh 1/2.
"""

from collections.abc import Iterator
from math import factorial

import numpy as np
from numpy.typing import NDArray

from kst import Equation, Noise, Scheme

Array = NDArray[np.inexact]  # real or complex numbers, or a traced stand-in for them
Letters = tuple[int, ...]


def weight(word: Letters) -> float:
    return (len(word) + word.count(0)) / 2


def words(
    sde: Equation, blocks: list[Letters], most: float, ending: Letters = ()
) -> Iterator[Letters]:
    """The words made of `blocks` that weigh no more than `most`, and whose terms do not vanish."""
    for block in blocks:
        word = block + ending
        if weight(word) <= most and not sde.vanishes(word):
            yield word
            yield from words(sde, blocks, most, word)


class Taylor(Scheme):
    """Adds ``(V_w x) J_w`` for each word `w` that weighs no more than the order."""

    calculus = "stratonovich"
    needs_derivatives = True
    areas_cancel = True

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        letters: list[Letters] = [(i,) for i in range(sde.m + 1)]
        change = sum(sde.derivative(w, y, t) * noise.J(w) for w in words(sde, letters, self.order))
        return y + (change + self.mean_of_next_level(sde, y, t, dt))

    def mean_of_next_level(
        self, sde: Equation, y: Array, t: float, dt: float, ending: Letters = ()
    ) -> Array | float:
        """``dt**r / r! L**r x`` for a half-integer order, where ``L = V_0 + sum(V_i V_i) / 2``.

        With an `ending`, it is that of the function ``V_ending x``, whose order is so much lower.
        """
        r = int(self.order - weight(ending) + 0.5)
        if self.order % 1 == 0 or r < 1:
            return 0
        blocks: list[Letters] = [(0,), *((i, i) for i in range(1, sde.m + 1))]
        most = r + weight(ending)
        level = (w for w in words(sde, blocks, most, ending) if weight(w) == most)
        terms = (sde.derivative(w, y, t) * 0.5 ** (len(w) - len(ending) - r) for w in level)
        return dt**r / factorial(r) * sum(terms)


class Taylor10(Taylor):
    """Milstein's scheme."""

    name = "taylor-1.0"
    order = 1.0
    weak_order = 1.0


class Taylor15(Taylor):
    """The Taylor scheme of strong order 1.5."""

    name = "taylor-1.5"
    order = 1.5
    weak_order = 2.0


class Taylor20(Taylor):
    """The Taylor scheme of strong order 2.0."""

    name = "taylor-2.0"
    order = 2.0
    weak_order = 2.0


class Taylor25(Taylor):
    """The Taylor scheme of strong order 2.5: the main formula of Kuznetsov's paper."""

    name = "taylor-2.5"
    order = 2.5
    weak_order = 2.0


class Taylor30(Taylor):
    """The Taylor scheme of strong order 3.0."""

    name = "taylor-3.0"
    order = 3.0
    weak_order = 2.0
