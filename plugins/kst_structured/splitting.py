"""Weak order 2 where the noise vanishes as a root.

With each noise written as sqrt(a) c, the generator is a sum of

    the drift, less the sum of a (c . grad) c / 2,   and for each noise,   a (c . grad)**2 / 2.

A noise alone moves the state along the flow of c, by a martingale M with dM = sqrt(a) dW.
"""

import numpy as np

from kst import Equation, Noise, NoisePart, Scheme
from kst_structured.martingale import distance_moved, squared_size
from kst_structured.phi import Array


class Splitting20(Scheme):
    """Strang's splitting into the drift and each noise, which stays within the zeros of roots.

    Without roots it is the scheme of Ninomiya and Victoir (2008), in a symmetric order.
    """

    name = "splitting-2.0"
    order = 0.5
    weak_order = 2.0
    calculus = "ito"
    stability = 4.0
    needs_derivatives = True
    splits = "roots"

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        *outer, middle = sde.noise_parts() or [[]]
        parts, half = [part for stage in [*outer, middle] for part in stage], dt / 2
        # The Brownian bridge parts dW into the increments of two half steps.
        apart = noise.normals(sde.m) * np.sqrt(dt) / 2 if outer else 0.0

        y = drifted(sde, parts, y, t, half)
        for stage in outer:
            y = diffused(stage, y, t + half, half, noise.dW / 2 + apart)
        y = diffused(middle, y, t + half, dt, noise.dW)
        for stage in outer[::-1]:
            y = diffused(stage, y, t + half, half, noise.dW / 2 - apart)
        return drifted(sde, parts, y, t + half, half)


def drifted(sde: Equation, parts: list[NoisePart], y: Array, t: float, dt: float) -> Array:
    """By the midpoint rule."""

    def rest(y: Array, t: float) -> Array:
        """Of the drift, beside that which the curved flows of the noises bring."""
        drift = sde.drift(y, t)
        for part in parts:
            if not part.is_straight:
                drift = drift - squared_size(part, y, t) / 2 * part.turn(y, t)
        return drift

    return y + dt * rest(y + dt / 2 * rest(y, t), t + dt / 2)


def diffused(stage: list[NoisePart], y: Array, t: float, dt: float, dW: Array) -> Array:
    end = y
    for part in stage:
        distance = distance_moved(part, y, t, dt, part.increment(y, t, dW))
        end = end + distance * mean_direction(part, y, t, distance)
    return end


def mean_direction(part: NoisePart, y: Array, t: float, distance: Array) -> Array:
    """By Runge and Kutta. It takes all four stages, since the distance is about sqrt(dt)."""
    k1 = part.direction(y, t)
    if part.is_straight:
        return k1
    k2 = part.direction(y + distance / 2 * k1, t)
    k3 = part.direction(y + distance / 2 * k2, t)
    k4 = part.direction(y + distance * k3, t)
    return k1 + (2 * (k2 - k1) + 2 * (k3 - k1) + (k4 - k1)) * (1 / 6)
