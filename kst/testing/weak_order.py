"""Measure a weak order on a periodic equation, whose means a Fourier series gives."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from kst.api.expect import expect
from kst.model.sde import SDE
from kst.step.scheme import Scheme
from kst.testing.trials import additive, require
from kst.types import Reals

Field = Callable[[Reals, float], Reals]

STEPS, PATHS, SLACK = (4, 8, 16), 2**18, 0.35
STANDARD_ERRORS = 2  # of a bias, that may be noise
POINTS = 32  # of the grid, in each direction


def _drift(y: Reals, t: float) -> Reals:
    return np.array([1 + np.sin(y[1]), np.cos(y[0] + t) - np.sin(y[1])])


def _diagonal(y: Reals, t: float) -> Reals:
    zero = 0 * y[0]
    return np.array([[0.6 + 0.5 * np.cos(y[0] + t), zero], [zero, 0.6 + 0.5 * np.cos(y[1])]])


def _general(y: Reals, t: float) -> Reals:
    zero = 0 * y[0]
    return np.array([[0.8 * np.sin(y[1]), zero + 0.4], [zero + 0.3, 0.8 * np.cos(y[0] + t)]])


def _waves(y: Reals, t: float) -> Reals:
    angles = np.array([y[0], y[1], y[0] + y[1], y[0] - y[1]])
    return np.concatenate([np.sin(angles), np.cos(angles)])


@cache
def _exact_means(diffusion: Field) -> Reals:
    """At time 1, from the origin, by Kolmogorov's backward equation."""
    from scipy.integrate import solve_ivp

    y: Reals = np.indices((POINTS, POINTS), float) * (2 * np.pi / POINTS)
    slope = 1j * np.fft.fftfreq(POINTS, 1 / POINTS)[np.indices((POINTS, POINTS))]

    def change(t: float, flat: Reals) -> Reals:
        series, g = np.fft.fft2(flat.reshape(-1, 1, POINTS, POINTS)), diffusion(y, t)
        first = np.fft.ifft2(series * slope).real
        second = np.fft.ifft2(series[:, None] * slope * slope[:, None]).real
        spreading = np.einsum("ik...,jk...,fij...->f...", g, g, second) / 2
        return -((_drift(y, t) * first).sum(axis=1) + spreading).ravel()

    found = solve_ivp(change, (1, 0), _waves(y, 1).ravel(), rtol=1e-7, atol=1e-7, t_eval=[0])
    return found.y[:: POINTS**2, 0]


def check_weak_order(choice: str | Scheme, scheme: Scheme, name: str) -> None:
    assert scheme.weak_order
    diffusion = _diagonal if scheme.needs_diagonal_noise else _general
    diffusion = additive if scheme.needs_additive_noise else diffusion
    sde, biases, noises = SDE(_drift, diffusion), [], []
    means = partial(expect, sde, [0, 0], [0, 1], _waves, scheme=choice, paths=PATHS, seed=1)
    for steps in STEPS:
        found = means(dt=1 / steps)
        biases.append(np.linalg.norm(found.value[-1] - _exact_means(diffusion)))
        noises.append(np.linalg.norm(found.standard_error[-1]))
    least = max(biases[-1] - STANDARD_ERRORS * noises[-1], 1e-12)
    slope = np.log(biases[0] / least) / np.log(STEPS[-1] / STEPS[0])
    listed = ", ".join(f"{bias:.1e}" for bias in biases)
    require(
        slope > scheme.weak_order - SLACK,
        f"{name} claims weak order {scheme.weak_order}, but measures {slope:.2f} at most: its "
        f"biases at {STEPS[0]} to {STEPS[-1]} steps are {listed}. A term is wrong or missing.",
    )
