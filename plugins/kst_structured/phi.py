"""Integrals of exp(x s) over a unit step, which keep their digits for any real or complex x."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.inexact]

SMALL = 0.1  # below it, a series takes over from a difference that cancels
TINY = 1e-8  # the same for the first function, whose slope alone would lose its digits
TERMS = 9


def phi(k: int, x: Array) -> Array:
    """exp(x), less the first `k` terms of its series, over x**k."""
    if k == 1 and not np.iscomplexobj(x):
        is_tiny = np.abs(x) < TINY
        return np.where(is_tiny, 1 + x / 2, np.expm1(x) / np.where(is_tiny, 1.0, x))
    is_small = np.abs(x) < SMALL
    series = np.polyval([1 / math.factorial(j + k) for j in reversed(range(TERMS))], x)
    closed, inverse = np.exp(x), 1 / np.where(is_small, 1.0, x)
    for j in range(k):
        closed = (closed - 1 / math.factorial(j)) * inverse
    return np.where(is_small, series, closed)


def fading(x: Array) -> tuple[Array, Array, Array]:
    """Of exp(x s) over a unit step: its end, its mean, and the mean square of its size."""
    mean = phi(1, x)
    end = 1 + x * mean
    return end, mean, phi(1, 2 * x.real) if np.iscomplexobj(x) else mean * (1 + end) / 2


def legendre_weights(x: Array, q: int) -> list[Array]:
    """The coefficients of exp(x (1 - s)) in Legendre's orthonormal polynomials, to the degree `q`.

    They are modified spherical Bessel functions of -x / 2, times exp(x / 2).
    """
    half, is_small = -x / 2, np.abs(x) < max(q, 1)
    inverse = 1 / np.where(is_small, 1.0, half)
    upwards = [(1 + np.exp(x)) / 2 * inverse, (1 - np.exp(x)) / 2 * inverse]  # from the degree -1
    for j in range(q):
        upwards.append(upwards[-2] - (2 * j + 1) * inverse * upwards[-1])

    weights, first_term = [], np.exp(x / 2)
    for j in range(q + 1):  # Near zero that recurrence is unstable, and the series is short.
        factors = np.cumprod([1.0, *(1 / (2 * k * (2 * j + 2 * k + 1)) for k in range(1, 7 + q))])
        series = first_term * np.polyval(factors[::-1], half * half)
        weights.append(math.sqrt(2 * j + 1) * np.where(is_small, series, upwards[j + 1]))
        first_term = first_term * half * (1 / (2 * j + 3))
    return weights
