"""Ready equations, with what is known of them exactly. Each starts at time 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kst.equation.sde import SDE
from kst.types import Reals

__all__ = [
    "Example",
    "cox_ingersoll_ross",
    "double_well",
    "geometric_brownian_motion",
    "heston",
    "noncommutative",
    "ornstein_uhlenbeck",
]


class Example(NamedTuple):
    """An equation and its start.

    Attributes
    ----------
    exact : callable or None
        ``exact(t, W)``, the solution on a path, as `kst.convergence` takes it.
    mean, variance : callable or None
        The moments of each state at a time `t`, which may be an array.
    stationary_density : callable or None
        The long-run density at a state, not normalised.
    """

    sde: SDE
    y0: float | tuple[float, ...]
    exact: Callable[..., Reals] | None = None
    mean: Callable[..., Reals] | None = None
    variance: Callable[..., Reals] | None = None
    stationary_density: Callable[..., Reals] | None = None


def _states(*columns: Reals) -> Reals:
    return np.stack(columns, axis=-1)


def geometric_brownian_motion(mu: float = 0.05, sigma: float = 0.4, y0: float = 1.0) -> Example:
    """``dS = mu S dt + sigma S dW``."""
    params = {"mu": mu, "sigma": sigma}
    sde = SDE(lambda y, t, mu: mu * y, lambda y, t, sigma: sigma * y, states=["S"], params=params)
    return Example(
        sde,
        y0,
        exact=lambda t, W: y0 * np.exp((mu - sigma**2 / 2) * t + sigma * W),
        mean=lambda t: _states(y0 * np.exp(mu * t)),
        variance=lambda t: _states(y0**2 * np.exp(2 * mu * t) * np.expm1(sigma**2 * t)),
    )


def _reversion(y: Reals, t: float, kappa: float, theta: float) -> Reals:
    return kappa * (theta - y)


def ornstein_uhlenbeck(
    kappa: float = 2.0, theta: float = 1.0, sigma: float = 0.5, y0: float = 0.0
) -> Example:
    """``dx = kappa (theta - x) dt + sigma dW``."""
    params = {"kappa": kappa, "theta": theta, "sigma": sigma}
    return Example(
        SDE(_reversion, lambda y, t, sigma: sigma, states=["x"], params=params),
        y0,
        mean=lambda t: _states(theta + (y0 - theta) * np.exp(-kappa * t)),
        variance=lambda t: _states(-(sigma**2) / (2 * kappa) * np.expm1(-2 * kappa * t)),
    )


def cox_ingersoll_ross(
    kappa: float = 1.5, theta: float = 0.04, sigma: float = 0.4, y0: float = 0.03
) -> Example:
    """``dv = kappa (theta - v) dt + sigma sqrt(v) dW``. With the defaults it reaches zero."""

    def diffusion(y: Reals, t: float, sigma: float) -> Reals:
        return sigma * np.sqrt(np.maximum(y, 0))

    def variance(t: Reals) -> Reals:
        decay = np.exp(-kappa * t)
        return _states(sigma**2 / kappa * (1 - decay) * (y0 * decay + theta / 2 * (1 - decay)))

    params = {"kappa": kappa, "theta": theta, "sigma": sigma}
    return Example(
        SDE(_reversion, diffusion, states=["v"], params=params),
        y0,
        mean=lambda t: _states(theta + (y0 - theta) * np.exp(-kappa * t)),
        variance=variance,
    )


def heston(
    mu: float = 0.03,
    kappa: float = 1.5,
    theta: float = 0.04,
    sigma: float = 0.4,
    rho: float = -0.7,
    y0: tuple[float, float] = (0.0, 0.03),
) -> Example:
    """A log price `x` whose variance `v` follows `cox_ingersoll_ross`, with correlation `rho`."""

    def drift(y: Reals, t: float, mu: float, kappa: float, theta: float) -> Reals:
        return np.array([mu - y[1] / 2, kappa * (theta - y[1])])

    def diffusion(y: Reals, t: float, sigma: float, rho: float) -> Reals:
        loadings = np.array([[1, 0], [sigma * rho, sigma * np.sqrt(1 - rho**2)]])
        return np.sqrt(np.maximum(y[1], 0)) * loadings

    def moments(t: float) -> Reals:
        from scipy.linalg import expm

        # The means of 1, x, v, x**2, x v and v**2 obey a linear equation.
        (x, v), pull = y0, kappa * theta
        rates = np.array([
            [0, 0, 0, 0, 0, 0],
            [mu, 0, -0.5, 0, 0, 0],
            [pull, 0, -kappa, 0, 0, 0],
            [0, 2 * mu, 1, 0, -1, 0],
            [0, pull, mu + rho * sigma, 0, -kappa, -0.5],
            [0, 0, 2 * pull + sigma**2, 0, 0, -2 * kappa],
        ])  # fmt: skip
        return expm(np.multiply.outer(t, rates)) @ [1, x, v, x * x, x * v, v * v]

    params = {"mu": mu, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}
    return Example(
        SDE(drift, diffusion, states=["x", "v"], params=params),
        y0,
        mean=lambda t: moments(t)[..., 1:3],
        variance=lambda t: moments(t)[..., 3::2] - moments(t)[..., 1:3] ** 2,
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
    return Example(sde, (1.0, 1.5), mean=lambda t: _states(np.exp(-5 * t), 1.5 * np.exp(-5 * t)))
