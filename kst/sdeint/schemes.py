"""sdeint's three explicit methods, as schemes.

Each calls the user's functions in sdeint's order. A value is copied or used before its function is
called again, since a function may reuse its output array.
"""

import numpy as np

from kst.sdeint.given import GivenNoise
from kst.step.scheme import Equation, Scheme
from kst.types import Array


class SdeintScheme(Scheme):
    """It converts nothing: the equation and the double integrals share the user's calculus."""

    calculus = "ito"
    takes_mean_step = True  # as `dt`, in place of each step's own length

    def calls_per_step(self, m: int) -> int:
        raise NotImplementedError


class DropInEuler(SdeintScheme):
    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: GivenNoise) -> Array:  # type: ignore[override]
        move = sde.drift(y, t) * dt
        return y + move + sde.diffusion(y, t).dot(noise.dW)

    def calls_per_step(self, m: int) -> int:
        return 2


class DropInHeun(SdeintScheme):
    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: GivenNoise) -> Array:  # type: ignore[override]
        f, g = sde.drift(y, t).copy(), sde.diffusion(y, t).copy()
        guess = y + f * dt + g.dot(noise.dW)
        drifted = y + 0.5 * (f + sde.drift(guess, noise.end)) * dt
        return drifted + 0.5 * (g + sde.diffusion(guess, noise.end)).dot(noise.dW)

    def calls_per_step(self, m: int) -> int:
        return 4


class DropInRoessler(SdeintScheme):
    """Rößler's (2010) SRI2 with Itô integrals, and SRS2 with Stratonovich ones."""

    takes_mean_step = False

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: GivenNoise) -> Array:  # type: ignore[override]
        move, root, end = sde.drift(y, t) * dt, np.sqrt(dt), noise.end
        g = sde.diffusion(y, t)
        ahead, kick, doubles = y + move, g.dot(noise.dW), noise.integral((0, 0))
        if sde.is_additive or sde.is_diagonal:  # known only of a large traced equation
            result = y + 0.5 * (move + sde.drift(ahead, end) * dt) + kick
            if sde.is_additive:
                return result
            shift = g.diagonal() * doubles.diagonal() / root
            change = sde.amplitude(ahead + shift, end) - sde.amplitude(ahead - shift, end)
            return result + 0.5 * root * change
        shifts = g.dot(doubles).T / root
        above, below = ahead + shifts, ahead - shifts
        result = y + 0.5 * (move + sde.drift(ahead, end) * dt) + kick
        total: Array | float = 0
        for k in range(sde.m):
            total = total + sde.column(k, above[k], end)
            total = total - sde.column(k, below[k], end)
        return result + 0.5 * root * total

    def calls_per_step(self, m: int) -> int:
        return 3 + 2 * m


EULER, HEUN, ROESSLER = DropInEuler(), DropInHeun(), DropInRoessler()
