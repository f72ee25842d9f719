"""Schemes that need no derivatives, and so take any function and large equations."""

import numpy as np
from numpy.typing import NDArray

from kst import Equation, Noise, Scheme

Array = NDArray[np.inexact]  # real or complex numbers, or a traced stand-in for them


class Euler(Scheme):
    """The Euler-Maruyama scheme."""

    name = "euler"
    order = 0.5
    calculus = "ito"

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        return y + sde.drift(y, t) * dt + sde.diffusion(y, t) @ noise.dW


class Heun(Scheme):
    """Euler's step, corrected by the trapezoidal rule. Order 1.0 if the noises commute."""

    name = "heun"
    order = 0.5
    calculus = "stratonovich"

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        first = sde.drift(y, t) * dt + sde.diffusion(y, t) @ noise.dW
        guess = y + first
        second = sde.drift(guess, t + dt) * dt + sde.diffusion(guess, t + dt) @ noise.dW
        return y + 0.5 * (first + second)


class SRK10(Scheme):
    """Rößler's Runge-Kutta scheme SRI2 for general noise."""

    name = "srk-1.0"
    order = 1.0
    calculus = "ito"
    areas_cancel = True

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        f, g, root = sde.drift(y, t), sde.diffusion(y, t), dt**0.5
        ahead = y + f * dt
        result = y + 0.5 * dt * (f + sde.drift(ahead, t + dt)) + g @ noise.dW
        if sde.is_additive:
            return result
        if sde.is_diagonal:  # no noise depends on another's state, so all shift at once
            shift = g.diagonal() * (noise.dW**2 - dt) * (0.5 / root)
            change = sde.diffusion(ahead + shift, t + dt) - sde.diffusion(ahead - shift, t + dt)
            return result + 0.5 * root * change.diagonal()
        shifts = (g @ noise.integral((0, 0), "ito")).T * (1 / root)
        return result + 0.5 * root * sum(
            sde.column(k, ahead + shift, t + dt) - sde.column(k, ahead - shift, t + dt)
            for k, shift in enumerate(shifts)
        )


class SRA15(Scheme):
    """Rößler's Runge-Kutta scheme SRA1 for additive noise."""

    name = "sra-1.5"
    order = 1.5
    calculus = "ito"
    needs_additive_noise = True

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        f, early, late = sde.drift(y, t), sde.diffusion(y, t), sde.diffusion(y, t + dt)
        mean_W = noise.dW + noise.integral((1,)) * (1 / dt)  # over the step
        stage = y + 0.75 * dt * f + 1.5 * (late @ mean_W)
        drift = f + 2 * sde.drift(stage, t + 0.75 * dt)
        return y + dt / 3 * drift + late @ noise.dW + (early - late) @ mean_W
