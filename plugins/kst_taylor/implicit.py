"""The implicit analogues of the Taylor schemes. The same rule gives them all.

It is applied to ``phi = x - alpha dt V_0 x + beta dt**2 V_0 V_0 x`` in place of the state ``x``,
and the step ends where ``phi`` has the value of that expansion.
"""

import math

from kst import Equation, Noise
from kst_taylor.schemes import Array, Letters, Taylor, words


class Implicit(Taylor):
    alpha, beta = 2 / 3, 1 / 6  # which make it L-stable
    weak_order = 2.0
    stability = math.inf
    areas_cancel = True
    halvings = 5
    is_implicit = True
    damps_fast_noise = True
    passes = 2.5

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        factors: dict[Letters, float] = {(0,): -self.alpha * dt}
        if self.beta:
            factors[0, 0] = self.beta * dt**2

        def phi(x: Array, t: float) -> Array:
            return x + sum(factor * sde.derivative(w, x, t) for w, factor in factors.items())

        def change(ending: Letters) -> Array | float:
            """Of ``V_ending x`` along the solution."""
            letters: list[Letters] = [(i,) for i in range(sde.m + 1)]
            longer = words(sde, letters, self.order, ending)
            total = sum(
                sde.derivative(w, y, t) * noise.J(w[: len(w) - len(ending)]) for w in longer
            )
            return total + self.mean_of_next_level(sde, y, t, dt, ending)

        target = phi(y, t) + change(()) + sum(factor * change(w) for w, factor in factors.items())
        return sde.root(lambda x: phi(x, t + dt) - target, y)


class Implicit10(Implicit):
    """Milstein's scheme with an implicit drift, for stiff equations. It takes any function."""

    name = "implicit-1.0"
    order = 1.0
    weak_order = 1.0
    alpha, beta = 1, 0
    needs_derivatives = False


class Implicit15(Implicit):
    """The implicit Taylor scheme of order 1.5, for stiff equations."""

    name = "implicit-1.5"
    order = 1.5


class Implicit20(Implicit):
    """The implicit Taylor scheme of order 2.0, for stiff equations."""

    name = "implicit-2.0"
    order = 2.0


class Implicit25(Implicit):
    """The implicit Taylor scheme of order 2.5, for mildly stiff equations."""

    name = "implicit-2.5"
    order = 2.5
    stability = 100.0  # past it, the mean of the next level swamps the rest
