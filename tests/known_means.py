"""Means whose values are known without kst."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import kst

try:
    from . import models
except ImportError:  # pytest puts this folder on the path
    import models


class Problem(NamedTuple):
    sde: kst.SDE
    y0: object
    end: float
    of: object
    exact: float
    options: dict | None = None

    def expect(self, **options):
        options = {**(self.options or {}), **options}
        return kst.expect(self.sde, self.y0, [0, self.end], self.of, **options)


def call(y, t):
    return np.maximum(y - 100, 0)


def stock(sigma=0.2, **options):
    return kst.SDE(
        lambda S, t: 0.05 * S, lambda S, t, sigma: sigma * S, params={"sigma": sigma}, **options
    )


def black(forward, deviation, strike=100):
    """The mean of a call on a lognormal price."""
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - deviation)


def heston():
    return Problem(*models.heston()[:3], lambda y, t: max(y[0] - 100, 0), 10.073889)


def heston_at_zero():
    return Problem(*models.heston_at_zero()[:3], heston().of, 8.756897)


def digital(spot=100.0, sigma=0.2, strike=100):
    exact = stats.norm.cdf((np.log(spot / strike) + 0.05 - sigma**2 / 2) / sigma)
    return Problem(stock(sigma), spot, 1, lambda S, t: strike < S, exact)


def rare():
    """A probability of one in a thousand."""
    return digital(strike=100 * np.exp(0.03 + 0.2 * stats.norm.isf(1e-3)))


def barrier(spot=100.0, sigma=0.3):
    """A call that dies at 90, by the method of images."""
    growth, mirror = np.exp(0.05), (90 / spot) ** (0.1 / sigma**2 - 1)
    exact = black(spot * growth, sigma) - mirror * black(90**2 / spot * growth, sigma)

    def of(S, t, stopped):
        return 0.0 if stopped else max(S - 100, 0)

    return Problem(stock(sigma), spot, 1, of, exact, {"stop": lambda S, t: S - 90})


def asian():
    """On the continuous average. Linetsky (2004) gives 5.7630881 for the discounted price."""
    observe = {"average": kst.Running("mean", lambda S, t: S)}

    def of(S, t, average):
        return max(average - 100, 0)

    return Problem(stock(), 100.0, 1, of, 5.7630881 * np.exp(0.05), {"observe": observe})


def merton(rate=0.5):
    jump = kst.Event(
        "jump",
        rate=lambda S, t, rate: rate,
        then=lambda S, t, rng: S * np.exp(rng.normal(-0.1, 0.15)),
    )
    sde = kst.SDE(lambda S, t: 0.05 * S, lambda S, t: 0.2 * S, params={"rate": rate}, events=[jump])
    k = np.arange(40)
    prices = black(100 * np.exp(0.05 + k * (0.15**2 / 2 - 0.1)), np.sqrt(0.04 + k * 0.15**2))
    return Problem(sde, 100.0, 1, call, stats.poisson.pmf(k, rate) @ prices)


def exit_time():
    """Of a Brownian motion from (-1, 1), up to t = 2."""
    k = 2 * np.arange(50) + 1
    rates = (k * np.pi) ** 2 / 8
    exact = np.sum(4 / np.pi * (-1) ** (k // 2) / k * -np.expm1(-2 * rates) / rates)
    sde, options = kst.SDE(lambda y, t: 0, lambda y, t: 1), {"stop": lambda y, t: 1 - y**2}
    return Problem(sde, 0.0, 2, lambda y, t, stop_time: stop_time, exact, options)


def basket():
    """A call on the average. The value is from exact samples, on SciPy's Sobol points."""
    sigma = models.volatilities(50)
    variances, axes = np.linalg.eigh(models.correlations(50) * np.outer(sigma, sigma))
    normals = stats.norm.ppf(stats.qmc.Sobol(50, seed=0).random_base2(17) + 2.0**-31)
    ends = 100 * np.exp(0.03 - sigma**2 / 2 + normals @ (axes * variances**0.5).T[::-1])
    exact = call(ends.mean(axis=1), 1).mean()
    return Problem(*models.basket()[:3], lambda S, t: max(S.mean() - 100, 0), exact)


def double_well():
    """The second moment at t = 2, from the backward equation on two grids."""

    def on_grid(points):
        x, h = np.linspace(-4, 4, points, retstep=True)
        up, down = (0.5 / h**2 + way * (x - x**3) / (2 * h) for way in (1, -1))
        up[-1] = down[0] = 0
        generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
        return (expm(2 * generator) @ x**2)[5 * (points - 1) // 8]

    sde = kst.SDE(lambda x, t: x - x**3, lambda x, t: 1.0)
    return Problem(sde, 1.0, 2, lambda x, t: x**2, (4 * on_grid(801) - on_grid(401)) / 3)


def phase():
    """Over a span so long that coarse steps all give zero. The value is the stationary one."""
    weight = quad(lambda x: np.exp(2 * np.cos(x)), 0, np.pi)[0]
    exact = quad(lambda x: np.cos(x) * np.exp(2 * np.cos(x)), 0, np.pi)[0] / weight
    sde = kst.SDE(lambda x, t: -np.sin(x), lambda x, t: 1.0)
    return Problem(sde, np.pi / 2, 300, lambda x, t: np.cos(x), exact)


def is_one_in_twenty(misses, runs):
    """False if, at that rate, under one campaign in twenty would have so many misses."""
    return misses <= stats.binom.ppf(0.95, runs, 1 / 20)


# And the relative tolerance at which each is tried
PROBLEMS = {
    heston: 3e-3,
    heston_at_zero: 2e-2,
    digital: 2e-3,
    barrier: 5e-3,
    asian: 2e-3,
    merton: 3e-3,
    exit_time: 5e-3,
    basket: 3e-3,
    rare: 3e-2,
    double_well: 2e-3,
    phase: 3e-2,
}
