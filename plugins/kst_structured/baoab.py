"""Langevin dynamics: dx = velocity(p) dt, and dp = (force(x) - friction(x) p) dt + g(x) dW."""

import numpy as np

from kst import Equation, Noise, Scheme
from kst_structured.phi import Array, fading


class BAOAB(Scheme):
    """The splitting of Leimkuhler and Matthews (2013), which samples positions very closely.

    B is a push by the force, A a move of the positions, and O the exact friction and noise.
    """

    name = "baoab"
    order = 1.0
    weak_order = 2.0
    calculus = "ito"
    stability = 2.0
    needs_derivatives = True
    splits = "momenta"
    areas_cancel = True

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        positions, momenta = np.flatnonzero(~sde.is_momentum), np.flatnonzero(sde.is_momentum)
        order, half = np.argsort(np.concatenate([positions, momenta])), dt / 2

        def state(x: Array, p: Array) -> Array:
            return np.concatenate([x, p])[order]

        def velocity(x: Array, p: Array, t: float) -> Array:
            return sde.drift(state(x, p), t)[positions]

        def friction(x: Array, p: Array, t: float) -> Array:
            return -sde.rates(state(x, p), t)[momenta]

        def force(x: Array, p: Array, t: float) -> Array:
            return sde.drift(state(x, p), t)[momenta] + friction(x, p, t) * p

        def thermostat(x: Array, p: Array, t: float) -> Array:
            decay, _, variance = fading(-friction(x, p, t) * dt)
            kick = sde.diffusion(state(x, p), t) @ noise.dW
            return decay * p + np.sqrt(variance) * kick[momenta]

        x, p = y[positions], y[momenta]
        p = p + half * force(x, p, t)  # B
        x = x + half * velocity(x, p, t + half)  # A
        p = thermostat(x, p, t + half)  # O
        x = x + half * velocity(x, p, t + half)  # A
        p = p + half * force(x, p, t + dt)  # B
        return state(x, p)
