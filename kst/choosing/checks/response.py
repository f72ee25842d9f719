"""What one step of a scheme does to the modes ``dy = rate * y dt + dW``. Time is in steps.

The scheme's own formula is run on them, so a third party's is judged as ours are.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from kst.step.noise import Noise
from kst.step.parts import NoisePart
from kst.step.scheme import Equation, Scheme, apply_formula
from kst.types import Array, Reals

SHAPES = 3  # of the noise within a step: Legendre's first polynomials
FAR = 100.0  # times a step's noise: the size of a weakly damped mode
WARM_UP = 3  # steps, for a scheme with a memory


class Response(NamedTuple):
    gain: Array  # the factor on the state
    kick: Array  # the factor on dW
    variance: Reals  # that the step adds

    def variance_after(self, steps: Reals) -> Reals:
        rates = np.log(np.abs(self.gain) + 1e-150)
        return self.variance * growth(rates, steps) / growth(rates, 1.0)


def growth(rates: Reals, time: Reals | float) -> Reals:
    """The true variance of a mode that started at zero."""
    rates = np.where(rates == 0, 1e-150, rates)
    return np.expm1(2 * rates * time) / (2 * rates)


def response(scheme: Scheme, rates: Array) -> Response:
    """NaN for a scheme that does not take this equation."""
    try:
        return _response(scheme, rates, 0)
    except Exception:  # A plugin may raise anything on an equation that it was not written for.
        return Response(*np.full((3, len(rates)), np.nan))


def _response(scheme: Scheme, rates: Array, halvings: int) -> Response:
    """A step that the scheme distrusts is taken in halves."""
    equation, zero = _Modes(rates), np.zeros(len(rates), complex)

    def step(state: Array, shape: int | None) -> Array:
        return apply_formula(scheme, scheme.step, equation, state, 0.0, 1.0, _Shape(shape))

    def first(y: Array) -> Array:
        state = np.array([y, *[y + np.nan] * scheme.memory]) if scheme.memory else y
        for _ in range(WARM_UP if scheme.memory else 0):
            state = step(state, None)
        return state

    far, at_rest = first(zero + FAR), first(zero)
    gain = np.atleast_2d(step(far, None) / (far + 1e-300))[0]
    kicks = np.array([np.atleast_2d(step(at_rest, shape))[0] for shape in range(SHAPES)])
    if np.isnan(gain + kicks).any() and halvings < scheme.halvings:
        gain, kick, variance = _response(scheme, rates / 2, halvings + 1)
        return Response(gain**2, kick * (1 + gain) / 2, variance * (1 + np.abs(gain) ** 2) / 2)
    return Response(gain, kicks[0], np.sum(np.abs(kicks) ** 2, axis=0))


class _Modes(Equation):
    m, is_additive, is_smooth, is_diagonal, is_decoupled = 1, True, True, False, False

    has_fixed_rates = True

    def __init__(self, rates: Array):
        self._rates, self.n, self.has_noise = rates, len(rates), np.ones(len(rates), bool)

    def drift(self, y: Array, t: float) -> Array:
        return self._rates * y

    def rates(self, y: Array, t: float) -> Array:
        """A rotation among real states is no part of their own rates."""
        return self._rates.real

    def noise_parts(self) -> list[list[NoisePart]]:
        return [[cast(NoisePart, _ConstantPart())]]

    def diffusion(self, y: Array, t: float) -> Array:
        return np.ones((self.n, 1), complex)

    def derivative(self, word: Sequence[int], y: Array, t: float) -> Array:
        if self.vanishes(word):
            return 0 * y
        return self._rates ** (len(word) - 1) * (1 + 0 * y if word[0] else self._rates * y)

    def vanishes(self, word: Sequence[int]) -> bool:
        return any(word[1:])

    def root(self, residual: Callable[[Array], Array], guess: Array) -> Array:
        """Each mode's equation is linear, and its own."""
        miss = residual(guess)
        return guess - miss / (residual(guess + 1) - miss)


class _ConstantPart:
    is_straight, is_square_root, degree = True, True, 0

    def increment(self, y: Array, t: float, dW: Array) -> Array:
        return dW

    def under_root(self, y: Array, t: float) -> tuple[float, float, float]:
        return 1.0, 0.0, 0.0

    def direction(self, y: Array, t: float) -> Array:
        return np.ones(len(y), complex)


class _Shape(Noise):
    """A noise that is one of Legendre's polynomials, or else zero."""

    def __init__(self, degree: int | None):
        self._degree, self._further = degree, np.zeros

    def J(self, word: Sequence[int]) -> float:
        return _iterated(self._degree, tuple((i, 0) for i in word))

    def integral(self, weights: Sequence[int], calculus: str = "stratonovich") -> Array:
        return np.full((1,) * len(weights), _iterated(self._degree, tuple((1, k) for k in weights)))


@lru_cache(1024)
def _iterated(degree: int | None, word: tuple[tuple[int, int], ...]) -> float:
    """Each letter is time or the noise, with a power of the weight."""
    noise, total = Polynomial([0.0]), Polynomial([1.0])
    if degree is not None:
        noise = Legendre.basis(degree, [0, 1]).convert(kind=Polynomial) * (2 * degree + 1) ** 0.5
    for is_noise, power in word:
        total = (total * (noise if is_noise else 1) * Polynomial([0, -1]) ** power).integ()
    return float(total(1.0))
