"""An exponential scheme for dy = (rates * y + rest(y, t)) dt + g dW."""

import math

import numpy as np

from kst import Equation, Noise, Scheme
from kst_structured.phi import Array, fading, legendre_weights, phi

USUAL_Q, MOST_Q = 2, 10


class Exponential(Scheme):
    """Exact on the drift's linear part, noise included.

    With fixed rates it has the two stages of Cox and Matthews (2002). With rates that depend on the
    state, it takes the mean of the linearisations at the start and at a predicted end.
    """

    name = "exponential"
    order = 0.5
    weak_order = 1.0
    calculus = "ito"
    stability = math.inf
    needs_derivatives = True
    splits = "linear part"

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        rates = sde.rates(y, t + dt / 2 if sde.has_fixed_rates else t)
        x, start = rates * dt, sde.modes(y)
        rest = sde.modes(sde.drift(y, t)) - rates * start
        kick = fading_kick(sde, y, t, dt, noise, x)
        decay, mean_decay, _ = fading(x)
        guess = decay * start + dt * mean_decay * rest + kick

        ahead = sde.from_modes(guess)
        rates_ahead = rates if sde.has_fixed_rates else sde.rates(ahead, t + dt)
        rest_ahead = sde.modes(sde.drift(ahead, t + dt)) - rates_ahead * guess
        if sde.has_fixed_rates:
            end = guess + dt * phi(2, x) * (rest_ahead - rest)
        else:
            decay, mean_decay, _ = fading((rates + rates_ahead) / 2 * dt)
            end = decay * start + dt * mean_decay * (rest + rest_ahead) / 2 + kick
        if sde.is_additive or sde.periodic_axes:
            return sde.from_modes(end)
        # The drift of a logarithm offsets its noise's variance, so both are taken at the start.
        return np.where(sde.has_noise & (x == 0), guess, end)


def fading_kick(sde: Equation, y: Array, t: float, dt: float, noise: Noise, x: Array) -> Array:
    """The modes of the integral of exp(x (1 - s / dt)) g dW(s), each with its exact variance."""
    g = sde.diffusion(y, t + dt / 2 if sde.is_additive else t)
    _, _, variance = fading(x)
    is_complex = np.iscomplexobj(x)
    fills_the_grid = sde.m >= sde.n
    is_real_and_diagonal = sde.is_diagonal and not is_complex
    has_own_noises = fills_the_grid if sde.periodic_axes else is_real_and_diagonal
    if has_own_noises:  # Each mode's is then only scaled.
        return np.sqrt(variance) * sde.modes(g @ noise.dW)

    q = USUAL_Q if noise.q is None else min(noise.q, MOST_Q)
    weights = legendre_weights(x, q)
    kick = sum(w * sde.modes(g @ legendre_mode(noise, j, dt)) for j, w in enumerate(weights))

    # Further numbers carry the variance that those leave out: an ellipse, if the mode turns.
    left = variance - sum((w * np.conj(w)).real for w in weights)
    further = noise.normals((1 + is_complex) * sde.m) * np.sqrt(dt)
    along = sde.modes(g @ further[: sde.m])
    if not is_complex:
        return kick + np.sqrt(np.maximum(left, 0)) * along
    pseudo_variance = phi(1, 2 * x) - sum(w * w for w in weights)
    long, short = (
        np.sqrt(np.maximum(left + way * np.abs(pseudo_variance), 0) / 2) for way in (1, -1)
    )
    across = sde.modes(g @ further[sde.m :])
    return kick + np.exp(0.5j * np.angle(pseudo_variance)) * (long * along + 1j * short * across)


def legendre_mode(noise: Noise, degree: int, dt: float) -> Array:
    """The integral of Legendre's orthonormal polynomial on the step, by dW. Its variance is dt."""
    terms = (
        math.comb(degree, k) * math.comb(degree + k, k) * (1 / dt) ** k * noise.integral((k,))
        for k in range(1, degree + 1)
    )
    return (-1) ** degree * math.sqrt(2 * degree + 1) * sum(terms, noise.dW)
