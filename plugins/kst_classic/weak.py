"""A scheme for means, which follows the law of a solution more closely than its paths."""

import numpy as np

from kst import Equation, Noise, Scheme
from kst_classic.schemes import Array

NARROW = 2.0**-8  # of a step's noise: the width of a difference, whatever the unit of time


class Weak20(Scheme):
    """Weak order 2 on general noise, without derivatives.

    It is the Milstein-Talay scheme with differences, after Abdulle, Vilmart and Zygalakis (2013).
    One random sign for each noise stands in for all Lévy areas.
    """

    name = "weak-2.0"
    order = 0.5
    weak_order = 2.0
    calculus = "ito"
    stability = 2.0

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        move, g, dW = sde.drift(y, t) * dt, sde.diffusion(y, t), noise.dW
        kick, middle, half = g @ dW, y + move / 2, t + dt / 2
        result = y + (move + sde.drift(y + move + kick, t + dt) * dt) / 2
        if sde.is_additive:
            return result + sde.diffusion(y, half) @ dW
        root = (dt / 2) ** 0.5
        if sde.is_decoupled:  # no noise depends on another's state, so all shift at once
            spread, own = sde.amplitude(y, t) * root, sde.correlated(dW)
            above, below = (sde.amplitude(middle + way * spread, half) for way in (1, -1))
            slope = (above - below) / (2 * root)
            return result + (above + below) / 2 * own + slope * (own * own - dt) / 2

        signs = np.where(noise.normals(sde.m) > 0, 1.0, -1.0) if sde.m > 1 else np.ones(1)
        spread = g @ signs * root
        result = result + (sde.diffusion(middle + spread, half) @ dW) / 2
        result = result + (sde.diffusion(middle - spread, half) @ dW) / 2
        for k in range(sde.m):
            area = spread * dW[k] - kick * (signs[k] * root)
            shift = (kick * dW[k] - sde.column(k, y, t) * dt + area) * (NARROW / root / 2)
            change = sde.column(k, y + shift, t) - sde.column(k, y - shift, t)
            result = result + change * (root / NARROW / 2)
        return result
