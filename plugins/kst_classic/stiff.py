"""Schemes for stiff equations that need no derivatives."""

import math

import numpy as np

from kst import Equation, Noise, Scheme
from kst_classic.schemes import Array

DAMPING = 0.05
# Stability takes stages**2 > rate * dt / 2. With more, fast states keep more of their variance.
STAGES_SQUARED = 1.5
MOST_STAGES = 2000


class Midpoint(Scheme):
    """The implicit midpoint rule. It keeps quadratic invariants, and a fast state's variance."""

    name = "midpoint"
    order = 0.5
    commuting_order = 1.0
    weak_order = 1.0
    calculus = "stratonovich"
    stability = math.inf
    halvings = 5
    is_implicit = True
    passes = 2.5

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        def residual(end: Array) -> Array:
            middle, half = (y + end) / 2, t + dt / 2
            return end - y - sde.drift(middle, half) * dt - sde.diffusion(middle, half) @ noise.dW

        return sde.root(residual, y)


class Stabilized(Scheme):
    """SK-ROCK, an explicit Chebyshev scheme for large stiff systems, such as diffusions.

    It is from Abdulle, Almuslimani and Vilmart (2018). Its memory is the stiffest direction.
    """

    name = "stabilized"
    order = 0.5
    weak_order = 1.0
    calculus = "ito"
    stability = MOST_STAGES**2 / STAGES_SQUARED
    memory = 1
    passes = 3.0

    def step(  # type: ignore[override]
        self, sde: Equation, y: Array, t: float, dt: float, noise: Noise, direction: Array
    ) -> tuple[Array, Array]:
        kick = sde.diffusion(y, t) @ noise.dW
        rate, direction = fastest_rate(sde, y, t, dt, kick, direction)
        stages = np.clip(np.ceil(np.sqrt(STAGES_SQUARED * rate * dt)), 1, MOST_STAGES)
        w0 = 1 + DAMPING / stages**2
        sinh = np.sqrt((w0 - 1) * (w0 + 1))
        w1 = sinh / (stages * np.tanh(stages * np.log(w0 + sinh)))  # T(w0) / T'(w0)

        def stage(
            k: float, ratio: float, x: Array, x_old: Array, c: float, c_old: float
        ) -> tuple[object, ...]:
            """Chebyshev's recurrence, for the state `x` and its share `c` of the step."""
            ratio = 1 / (2 * w0 - ratio)  # of one polynomial at w0 to the next
            mu, nu = 2 * w1 * ratio, 2 * w0 * ratio
            x_new = x_old + nu * (x - x_old) + mu * dt * sde.drift(x, t + c * dt)
            return k + 1, ratio, x_new, x, c_old + nu * (c - c_old) + mu, c

        share = w1 / w0
        first = y + share * dt * sde.drift(y + stages * w1 / 2 * kick, t) + stages * share * kick
        _, _, end, *_ = sde.loop(lambda k, *_: k < stages, stage, 1.0, 1 / w0, first, y, share, 0.0)
        return end, direction


def fastest_rate(
    sde: Equation, y: Array, t: float, dt: float, kick: Array, direction: Array
) -> tuple[float, Array]:
    """The largest eigenvalue of the drift's slope, by power iteration until it settles."""
    drift = sde.drift(y, t)
    nudge = 1e-7 * (np.linalg.norm(y) + np.linalg.norm(drift * dt + kick)) + 1e-150
    everything = np.cos(np.arange(sde.n) ** 2 % 10007 + 0.5) / sde.n**0.5
    is_known = np.linalg.norm(direction) > 0
    direction = np.where(is_known, direction + 0.01 * everything, everything + 0 * y)

    def iterate(k: float, rate: float, _: float, direction: Array) -> tuple[object, ...]:
        change = sde.drift(y + nudge / np.linalg.norm(direction) * direction, t) - drift
        size = np.linalg.norm(change)
        return k + 1, size / nudge, rate, change * (1 / (size + 1e-300))

    def goes_on(k: float, rate: float, before: float, _: Array) -> bool:
        return (k < 2) | ((k < 30) & (rate > 1.05 * before))

    _, rate, before, direction = sde.loop(goes_on, iterate, 0.0, 0.0, 0.0, direction)
    return np.fmax(rate, before), direction
