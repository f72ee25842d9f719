"""Platen's explicit scheme of order 1.0."""

import numpy as np
from numpy.typing import NDArray

import kst

Array = NDArray[np.inexact]


class Platen(kst.Scheme):
    """Milstein's scheme, with a difference in place of each derivative."""

    name = "platen-1.0"
    order = 1.0
    calculus = "ito"

    def step(self, sde: kst.Equation, y: Array, t: float, dt: float, noise: kst.Noise) -> Array:
        g, root = sde.diffusion(y, t), dt**0.5
        ahead = y + sde.drift(y, t) * dt
        I = noise.integral((0, 0), "ito")
        slopes = [(sde.diffusion(ahead + root * g[:, j], t) - g) / root for j in range(sde.m)]
        return ahead + g @ noise.dW + sum(slopes[j] @ I[j] for j in range(sde.m))
