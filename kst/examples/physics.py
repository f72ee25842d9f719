"""Particles, oscillators, fields and quantum systems."""

import numpy as np

from kst.examples.example import Example, columns, linear_flow, reversion
from kst.model.sde import SDE
from kst.types import Array, Reals


def ornstein_uhlenbeck(
    kappa: float = 2.0, theta: float = 1.0, sigma: float = 0.5, y0: float = 0.0
) -> Example:
    """``dx = kappa (theta - x) dt + sigma dW``."""
    params = {"kappa": kappa, "theta": theta, "sigma": sigma}
    return Example(
        SDE(reversion, lambda y, t, sigma: sigma, states=["x"], params=params),
        y0,
        mean=lambda t: columns(theta + (y0 - theta) * np.exp(-kappa * t)),
        variance=lambda t: columns(-(sigma**2) / (2 * kappa) * np.expm1(-2 * kappa * t)),
    )


def double_well(friction: float = 1.0, sigma: float = 1.0) -> Example:
    """Underdamped Langevin dynamics in the potential ``x**4 / 4 - x**2 / 2``."""

    def drift(y: Reals, t: float, friction: float) -> Reals:
        x, v = y
        return np.array([v, x - x**3 - friction * v])

    def diffusion(y: Reals, t: float, sigma: float) -> Reals:
        return np.array([[0], [sigma]])

    def boltzmann(y: Reals) -> Reals:
        x, v = y
        return np.exp(-2 * friction / sigma**2 * (x**4 / 4 - x**2 / 2 + v**2 / 2))

    params = {"friction": friction, "sigma": sigma}
    sde = SDE(drift, diffusion, states=["x", "v"], params=params)
    return Example(sde, (1.0, 0.0), stationary_density=boltzmann)


def noncommutative() -> Example:
    """Two noises that do not commute: the example that the paper's authors use."""

    def diffusion(y: Reals, t: float) -> Reals:
        return np.array([[0.5 * np.sin(y[0]), y[1]], [y[1], 0.5 * np.cos(y[0])]])

    sde = SDE(lambda y, t: -5 * y, diffusion, states=["u", "v"])
    return Example(sde, (1.0, 1.5), mean=lambda t: columns(np.exp(-5 * t), 1.5 * np.exp(-5 * t)))


def overdamped_well(sigma: float = 0.7) -> Example:
    """``dx = (x - x**3) dt + sigma dW``, from the bottom of the left well."""
    sde = SDE(
        lambda x, t: x - x**3, lambda x, t, sigma: sigma, states=["x"], params={"sigma": sigma}
    )
    return Example(sde, -1.0, stationary_density=lambda x: np.exp((x**2 - x**4 / 2) / sigma**2))


def kuramoto(n: int = 500, coupling: float = 2.0, sigma: float = 1.0) -> Example:
    """The phases of `n` like oscillators that all pull on one another.

    For large `n` they lock once `coupling` exceeds ``sigma**2``.
    """

    def drift(phase: Reals, t: float, coupling: float) -> Reals:
        sine, cosine = np.sin(phase), np.cos(phase)
        return coupling * (cosine * sine.mean() - sine * cosine.mean())

    params = {"coupling": coupling, "sigma": sigma}
    sde = SDE(drift, lambda phase, t, sigma: sigma, noise="diagonal", params=params)
    return Example(sde, np.linspace(-2, 2, n))


def stochastic_heat(points: int = 64, diffusivity: float = 0.01, sigma: float = 0.1) -> Example:
    """``du = (diffusivity u_xx - u) dt + sigma dW`` on a ring of length 1, with white noise."""
    exchange, strength = diffusivity * points**2, sigma * points**0.5
    start = np.sin(2 * np.pi * np.arange(points) / points)
    decay_rates = 1 + exchange * (2 - 2 * np.cos(2 * np.pi * np.arange(points) / points))

    def drift(u: Reals, t: float) -> Reals:
        return exchange * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) - u

    def variance(t: Reals) -> Reals:
        of_waves = -np.expm1(-2 * np.multiply.outer(t, decay_rates)) / (2 * decay_rates)
        return strength**2 * of_waves.mean(axis=-1, keepdims=True) * np.ones(points)

    return Example(
        SDE(drift, lambda u, t: strength, noise="diagonal", shape={"x": points}),
        start,
        mean=lambda t: np.multiply.outer(np.exp(-decay_rates[1] * np.asarray(t)), start),
        variance=variance,
    )


def measured_qubit(drive: float = 3.0, rate: float = 0.25) -> Example:
    """The density matrix of a qubit that is turned about x, while z is measured at `rate`."""
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    start = np.diag([1, 0]).astype(complex)

    def drift(rho: Array, t: float, drive: float, rate: float) -> Array:
        return -0.5j * drive * (x @ rho - rho @ x) + rate * (z @ rho @ z - rho)

    def diffusion(rho: Array, t: float, rate: float) -> Array:
        kick = z @ rho + rho @ z
        return np.sqrt(rate) * (kick - np.trace(kick) * rho)[..., None]

    def mean(t: Reals) -> Array:
        images = [drift(unit.reshape(2, 2), 0, drive, rate).ravel() for unit in np.eye(4)]
        return linear_flow(np.transpose(images), start.ravel(), t).reshape(*np.shape(t), 2, 2)

    params = {"drive": drive, "rate": rate}
    sde = SDE(drift, diffusion, shape={"row": 2, "column": 2}, params=params)
    return Example(sde, start, mean=mean)
