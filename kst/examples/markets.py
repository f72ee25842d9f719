"""Prices, rates and volatilities."""

import numpy as np

from kst.examples.example import Example, columns, linear_flow, reversion
from kst.model.sde import SDE
from kst.types import Reals


def geometric_brownian_motion(mu: float = 0.05, sigma: float = 0.4, y0: float = 1.0) -> Example:
    """``dS = mu S dt + sigma S dW``."""
    params = {"mu": mu, "sigma": sigma}
    sde = SDE(lambda y, t, mu: mu * y, lambda y, t, sigma: sigma * y, states=["S"], params=params)
    return Example(
        sde,
        y0,
        exact=lambda t, W: y0 * np.exp((mu - sigma**2 / 2) * t + sigma * W),
        mean=lambda t: columns(y0 * np.exp(mu * t)),
        variance=lambda t: columns(y0**2 * np.exp(2 * mu * t) * np.expm1(sigma**2 * t)),
    )


def cox_ingersoll_ross(
    kappa: float = 1.5, theta: float = 0.04, sigma: float = 0.4, y0: float = 0.03
) -> Example:
    """``dv = kappa (theta - v) dt + sigma sqrt(v) dW``. With the defaults it reaches zero."""

    def diffusion(y: Reals, t: float, sigma: float) -> Reals:
        return sigma * np.sqrt(np.maximum(y, 0))

    def variance(t: Reals) -> Reals:
        decay = np.exp(-kappa * t)
        return columns(sigma**2 / kappa * (1 - decay) * (y0 * decay + theta / 2 * (1 - decay)))

    params = {"kappa": kappa, "theta": theta, "sigma": sigma}
    return Example(
        SDE(reversion, diffusion, states=["v"], params=params),
        y0,
        mean=lambda t: columns(theta + (y0 - theta) * np.exp(-kappa * t)),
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
        return linear_flow(rates, np.array([1, x, v, x * x, x * v, v * v]), t).real

    params = {"mu": mu, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}
    return Example(
        SDE(drift, diffusion, states=["x", "v"], params=params),
        y0,
        mean=lambda t: moments(t)[..., 1:3],
        variance=lambda t: moments(t)[..., 3::2] - moments(t)[..., 1:3] ** 2,
    )
