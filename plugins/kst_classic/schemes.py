"""Schemes that need no derivatives, and so take any function and large equations."""

import numpy as np
from numpy.typing import NDArray

from kst import Equation, Noise, Scheme

Array = NDArray[np.inexact]  # real or complex numbers, or a traced stand-in for them


class Euler(Scheme):
    """The Euler-Maruyama scheme."""

    name = "euler"
    order = 0.5
    weak_order = 1.0
    calculus = "ito"

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        return y + sde.drift(y, t) * dt + sde.diffusion(y, t) @ noise.dW


class Heun(Scheme):
    """Euler's step, corrected by the trapezoidal rule. Order 1.0 if the noises commute."""

    name = "heun"
    order = 0.5
    commuting_order = 1.0
    weak_order = 1.0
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
    weak_order = 1.0
    calculus = "ito"
    areas_cancel = True

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        f, g, root = sde.drift(y, t), sde.diffusion(y, t), dt**0.5
        ahead = y + f * dt
        result = y + 0.5 * dt * (f + sde.drift(ahead, t + dt)) + g @ noise.dW
        if sde.is_additive:
            return result
        if sde.is_decoupled:  # no noise depends on another's state, so all shift at once
            shift = sde.amplitude(y, t) * (sde.correlated(noise.dW) ** 2 - dt) * (0.5 / root)
            change = sde.amplitude(ahead + shift, t + dt) - sde.amplitude(ahead - shift, t + dt)
            return result + 0.5 * root * change
        shifts = (g @ noise.integral((0, 0), "ito")).T * (1 / root)
        return result + 0.5 * root * sum(
            sde.column(k, ahead + shift, t + dt) - sde.column(k, ahead - shift, t + dt)
            for k, shift in enumerate(shifts)
        )


class SRA15(Scheme):
    """Rößler's Runge-Kutta scheme SRA1 for additive noise."""

    name = "sra-1.5"
    order = 1.5
    weak_order = 2.0
    calculus = "ito"
    needs_additive_noise = True

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        f, early, late = sde.drift(y, t), sde.diffusion(y, t), sde.diffusion(y, t + dt)
        mean_W = noise.dW + noise.integral((1,)) * (1 / dt)  # over the step
        stage = y + 0.75 * dt * f + 1.5 * (late @ mean_W)
        drift = f + 2 * sde.drift(stage, t + 0.75 * dt)
        return y + dt / 3 * drift + late @ noise.dW + (early - late) @ mean_W


class SRI15(Scheme):
    """Rößler's Runge-Kutta scheme SRIW1 for diagonal noise, or a single noise."""

    name = "sri-1.5"
    order = 1.5
    weak_order = 2.0
    calculus = "ito"
    needs_diagonal_noise = True
    areas_cancel = True

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        def b(y: Array, t: float) -> Array:
            return sde.amplitude(y, t) if sde.is_decoupled else sde.column(0, y, t)

        dW, root = sde.correlated(noise.dW), dt**0.5
        mean_W = dW + sde.correlated(noise.integral((1,))) * (1 / dt)  # over the step
        double = (dW * dW - dt) * (0.5 / root)
        triple = (dW * dW - 3 * dt) * dW * (1 / (6 * dt))

        move, b1 = sde.drift(y, t) * dt, b(y, t)
        b2 = b(y + 0.25 * move + 0.5 * root * b1, t + dt / 4)
        b3 = b(y + move - root * b1, t + dt)
        b4 = b(y + 0.25 * move + root * (3 * b2 - 5 * b1 + 0.5 * b3), t + dt / 4)
        later = sde.drift(y + 0.75 * move + 1.5 * b1 * mean_W, t + 0.75 * dt) * dt
        return y + (1 / 3) * (
            (move + 2 * later)
            + (4 * b2 + 2 * b3 - 3 * b1) * dW
            + (4 * b2 - b3 - 3 * b1) * double
            + (6 * b1 - 4 * b2 - 2 * b3) * mean_W
            + (5 * b2 - 2 * b3 + 3 * b4 - 6 * b1) * triple
        )
