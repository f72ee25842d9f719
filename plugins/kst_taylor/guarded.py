"""Taylor schemes that split a step which they cannot trust.

A Taylor step is an asymptotic series. It is accurate while its terms shrink, and it is far worse
than Euler's step once they grow. A level of the series is the sum of its terms of one weight.
"""

from math import ceil, factorial

import numpy as np
from numpy.typing import NDArray

from kst import Equation, Noise
from kst_taylor.schemes import Array, Letters, Taylor, weight, words

Terms = dict[Letters, Array]  # the coefficient of each word
Sizes = NDArray[np.floating] | float  # one for each state, in its own unit

MARGIN = 1.5  # each level counts this many times more than the one before
WILD = 8  # the cube of an increment is often this many times its typical size
# These three are shares of a typical step.
SURPRISE = 0.1  # the most by which the step's end may miss its forecast
NEAR_A_ROOT = 0.15  # Milstein's term, from which on the step is split
AT_A_ROOT = 0.3  # and from which on splitting would not pay


def typical(word: Letters, dt: float) -> float:
    """Roughly the size of the word's integral, which itself may be small by chance."""
    times = word.count(0)
    return (dt**0.5) ** (len(word) - times) * dt**times * (1 / factorial(len(word)))


def typical_size(terms: Terms, chosen: list[Letters], dt: float) -> Sizes:
    return sum(np.abs(terms[w]) * typical(w, dt) for w in chosen if w in terms)


class Guarded(Taylor):
    calculus = "ito"  # for Euler's step; `derivative` is the same in either calculus
    weak_order = 2.0
    areas_cancel = True
    halvings = 5

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        letters: list[Letters] = [(i,) for i in range(sde.m + 1)]
        terms = {w: sde.derivative(w, y, t) for w in words(sde, letters, self.order)}
        levels: dict[float, Array | float] = {}
        levels[ceil(self.order)] = self.mean_of_next_level(sde, y, t, dt)
        for w, coefficient in terms.items():
            levels[weight(w)] = levels.get(weight(w), 0) + coefficient * noise.J(w)
        end = y + sum(levels[k] for k in sorted(levels, reverse=True))

        # The higher levels must be smaller than a typical step.
        size = typical_size(terms, [w for w in terms if weight(w) <= 1], dt)
        if not sde.has_noise.all():
            terms[0, 0] = sde.derivative((0, 0), y, t)
            room = size + self.late_start(sde, terms, y, t, dt)
            size = np.where(sde.has_noise, size, np.where(room > 0, room, np.inf))  # or at rest
        higher = sum(np.abs(x) * MARGIN ** (2 * k - 2) for k, x in levels.items() if k > 1)
        cubes = typical_size(terms, [3 * letter for letter in letters[1:]], dt)
        is_trusted, allowed = np.all(higher + WILD * cubes <= size), SURPRISE * size

        # Near a root's zero the verdict must not depend on the noise, or it would select a bias.
        if not sde.is_smooth:
            milstein = typical_size(terms, [2 * letter for letter in letters[1:]], dt)
            is_at_root = ~np.all(milstein <= AT_A_ROOT * size)  # right at it, they are NaN
            is_trusted = is_at_root | (is_trusted & np.all(milstein <= NEAR_A_ROOT * size))
            end = np.where(is_at_root, self.last_resort(sde, y, t, dt, noise), end)
            is_beyond_root = sde.has_noise & (typical_size(terms, letters[1:], dt) == 0)
            allowed = np.where(is_at_root | is_beyond_root, np.inf, allowed)

        # The levels cannot see a kink ahead, and `late_start` has relied on them.
        is_in_doubt = ~sde.has_noise | (not sde.is_smooth)
        if is_in_doubt.any():
            surprise = self.surprise(sde, terms, np.where(is_trusted, end, y), t + dt, dt, noise)
            is_trusted &= np.all(
                np.where(is_in_doubt, (surprise <= allowed) | (allowed == np.inf), True)
            )
        return np.where(is_trusted, end, np.nan)

    def late_start(self, sde: Equation, terms: Terms, y: Array, t: float, dt: float) -> Sizes:
        """Room for a state without noise, such as a position, whose first terms may all vanish.

        It moves as its drift changes: by the noise in other states, and with time.
        """
        kick = sum(terms.get((i,), 0) for i in range(1, sde.m + 1)) * dt**0.5
        by_noise = np.abs(sde.derivative((0,), y + kick, t) - terms.get((0,), 0)) * dt
        with_time = np.abs(terms[0, 0]) * dt**2
        return 4 * by_noise + 3 * with_time  # so that a smooth drift nearly always has room

    def surprise(
        self, sde: Equation, terms: Terms, end: Array, t: float, dt: float, noise: Noise
    ) -> Sizes:
        """How far the drift and the noise at the end are from what the series foretells there."""
        forecasts: dict[int, Array | float] = {}
        for (*before, letter), coefficient in terms.items():
            integral = noise.J(before) if before else 1
            forecasts[letter] = forecasts.get(letter, 0) + coefficient * integral
        return sum(
            np.abs(sde.derivative((letter,), end, t) - forecast) * typical((letter,), dt)
            for letter, forecast in forecasts.items()
        )

    def last_resort(
        self, sde: Equation, y: Array, t: float, dt: float, noise: Noise, *memory: Array
    ) -> Array:
        """Euler's step."""
        return y + sde.drift(y, t) * dt + sde.diffusion(y, t) @ noise.dW


class Guarded15(Guarded):
    """The Taylor scheme of order 1.5, which splits a step that it cannot trust."""

    name = "guarded-1.5"
    order = 1.5


class Guarded20(Guarded):
    """The Taylor scheme of order 2.0, which splits a step that it cannot trust."""

    name = "guarded-2.0"
    order = 2.0


class Guarded25(Guarded):
    """The Taylor scheme of order 2.5, which splits a step that it cannot trust."""

    name = "guarded-2.5"
    order = 2.5


class Guarded30(Guarded):
    """The Taylor scheme of order 3.0, which splits a step that it cannot trust."""

    name = "guarded-3.0"
    order = 3.0
