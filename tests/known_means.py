"""Means whose values are known without kst."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import quad, simpson
from scipy.linalg import expm, solve_banded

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


SEVEN = heston, asian, double_well, barrier, digital, basket, merton  # that the benchmarks time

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


# To fit

EXPIRIES, STRIKES = [0.25, 0.5, 1, 1.5, 2], np.array([80.0, 90, 95, 100, 105, 110, 120])
HESTON = {"kappa": 1.5, "theta": 0.04, "xi": 0.8, "rho": -0.7, "v0": 0.04}
GUESS = {"kappa": 1.0, "theta": 0.06, "xi": 0.5, "rho": -0.4, "v0": 0.05}
OTHER_GUESSES = [
    dict(zip(HESTON, each, strict=True))
    for each in [
        (3, 0.02, 0.3, 0, 0.02),
        (0.3, 0.1, 1.2, -0.9, 0.1),
        (5, 0.09, 0.2, 0.4, 0.01),
        (0.5, 0.02, 1.5, -0.1, 0.08),
        (2, 0.2, 0.6, -0.5, 0.2),
    ]
]
LIMITS = dict.fromkeys(HESTON, (0, None)) | {"rho": (-1, 1)}


def heston_calls(kappa, theta, xi, rho, v0, expiries=EXPIRIES, strikes=STRIKES):
    """By Lewis's (2001) integral of the characteristic function."""
    x, weights = np.polynomial.legendre.leggauss(600)
    u, t = 150 * (x + 1), np.array(expiries)[:, None]
    b = kappa - rho * xi * (1j * u + 0.5)
    d = np.sqrt(b * b + xi**2 * (u * u + 0.25))
    g, fade = (b - d) / (b + d), np.exp(-d * t)
    exponent = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * fade) / (1 - g)))
    exponent += v0 * (b - d) * (1 - fade) / (1 - g * fade)
    waves = np.exp(1j * np.outer(u, np.log(100 / strikes)))
    integrals = (np.exp(exponent / xi**2) * 150 * weights / (u * u + 0.25) @ waves).real
    return 100 - np.sqrt(100 * strikes) / np.pi * integrals


def heston_to_fit():
    """The arguments of `calibrate`."""
    sde = kst.SDE(
        lambda y, t, kappa, theta: np.array([0, kappa * (theta - y[1])]),
        lambda y, t, xi: np.sqrt(y[1]) * np.array([y[0], xi]),
        states=["S", "v"], noise="diagonal", bounds={"v": (0, None)}, params=GUESS,
        correlation=lambda rho: [[1, rho], [rho, 1]],
    )  # fmt: skip

    def calls(y, t):
        return np.maximum(y[0] - STRIKES, 0)

    return sde, lambda rng, v0: [100, v0], [0, *EXPIRIES], calls, heston_calls(**HESTON)


DEADLINES = np.array([0.2, 0.3, 0.4, 0.5, 0.7, 0.9, 1.2, 1.6])
DECISION = {"pull": 1.0, "bound": 1.2, "decay": 1.5}


def chances_of_choices(pull, bound, decay, step=2e-3, deadlines=DEADLINES):
    """By the integral equations for first passage of Buonocore and others (1990)."""
    t = np.arange(0, deadlines[-1] + step / 2, step)
    walls = np.outer([1, -1], bound * np.exp(-t / decay))

    def flux(k, x, since):
        span, gap = t[k] - since, walls[:, k, None] - x - pull * (t[k] - since)
        density = stats.norm.pdf(gap / np.sqrt(span)) / np.sqrt(span)
        return density * (-walls[:, k, None] / decay - pull - gap / span) * np.array([[1], [-1]])

    rates = np.zeros(walls.shape)
    for k in range(1, len(t)):
        earlier = sum(flux(k, walls[side, :k], t[:k]) @ rates[side, :k] for side in (0, 1))
        rates[:, k] = step * earlier - flux(k, 0.0, 0.0)[:, 0]
    totals = step * (np.cumsum(rates, axis=1) - rates / 2)
    return totals[:, np.rint(deadlines / step).astype(int)].T


def closing_in(x, t):
    return DECISION["bound"] * np.exp(-t / DECISION["decay"]) - abs(x)


def decision():
    """The mean time of a choice, and the chance that it is the upper one."""

    def of(x, t, stop_time):
        return np.array([stop_time, x > 0])

    times = np.linspace(0, 4, 201)
    chances = chances_of_choices(**DECISION, deadlines=times)
    exact = np.array([simpson(1 - chances.sum(axis=1), x=times), chances[-1, 0]])
    return Problem(kst.SDE(lambda x, t: 1, lambda x, t: 1), 0.0, 4, of, exact, {"stop": closing_in})


def decision_to_fit():
    """The arguments of `calibrate`, and `stop`."""
    guess = {"pull": 0.3, "bound": 0.8, "decay": 3.0}
    sde = kst.SDE(lambda x, t, pull: pull, lambda x, t: 1.0, params=guess)

    def chosen(x, t, stopped):
        return np.array([stopped and x > 0, stopped and x < 0])

    def stop(x, t, bound, decay):
        return bound * np.exp(-t / decay) - abs(x)

    return (sde, 0.0, [0, *DEADLINES], chosen, chances_of_choices(**DECISION)), stop


# Derivatives


def slope_of(function, x, width=1e-4):
    return (function(x * (1 + width)) - function(x * (1 - width))) / (2 * width * x)


def autocall(assets=20, first=100.0):
    """On the geometric mean of correlated assets, which is lognormal. The first starts at `first`.

    It is called at 100 on each of four dates, with a coupon. If never, it loses all below 80.
    """
    sigma, correlation = models.volatilities(assets), models.correlations(assets)
    dates, variance = [0.25, 0.5, 0.75, 1], sigma @ correlation @ sigma / assets**2
    x, h = np.linspace(-1.5, 1.5, 3001, retstep=True)  # the logarithm, over the level of a call
    mean, deviation = (0.03 - (sigma**2).mean() / 2) / 4, np.sqrt(variance / 4)

    def earlier(at, values):
        return stats.norm.pdf(x - at[:, None], mean, deviation) @ values * h

    def above(level):
        return np.clip((x - level) / h + 0.5, 0, 1)

    values = np.exp(x) + (1 - np.exp(x)) * above(np.log(0.8))
    for date in dates[::-1]:
        values = values + (1 + 0.08 * date - values) * above(0)
        values = earlier(x if date > dates[0] else np.log([first / 100]) / assets, values)

    def index(S):
        return np.exp(np.log(S / 100).mean())

    def of(S, t, stopped, stop_time):
        return 1 + 0.08 * stop_time if stopped else 1.0 if index(S) > 0.8 else index(S)

    called = kst.Event("called", at=dates, when=lambda S, t: 1 - index(S), then="stop")
    sde = kst.SDE(
        lambda S, t: 0.03 * S, lambda S, t: sigma * S,
        noise="diagonal", correlation=correlation, events=[called],
    )  # fmt: skip
    return Problem(sde, np.r_[first, np.full(assets - 1, 100.0)], 1, of, values.item())


def european(spot=100.0):
    return Problem(stock(), spot, 1, call, black(spot * np.exp(0.05), 0.2))


# A problem by its first start, and what to differentiate by
GREEKS = {
    "gamma of a call": (european, ("y0", "y0")),
    "delta of a digital": (digital, "y0"),
    "delta of a barrier": (barrier, "y0"),
    "delta of an autocall": (lambda first=100.0: autocall(first=first), "y0"),
}


def misses_of_greek(name, seeds, **options):
    """Each run's error, over two standard errors and the stated bias."""
    make, entry = GREEKS[name]
    problem, variable = make(), "d_y0" if entry == "y0" else "d_y0_y0"

    def delta(spot):
        return slope_of(lambda x: make(x).exact, spot)

    exact, shares = delta(100) if entry == "y0" else slope_of(delta, 100), []
    for seed in seeds:
        found = problem.expect(wrt=[entry], seed=seed, **options).isel(time=-1)
        value, error, bias = (
            found[variable + x].values.flat[0] for x in ("", "_standard_error", "_bias")
        )
        shares.append((abs(value - exact) / (2 * error + bias), error / abs(exact)))
    return np.array(shares).T


LEVELS = np.linspace(-0.8, 0.8, 10)


def volatility_grid():
    """A call on exp(x), with a volatility that is bilinear between 100 nodes."""

    def volatility(x, t, nodes):
        row = min(int(9 * t), 8)
        share = 9 * t - row
        return np.interp(x, LEVELS, (1 - share) * nodes[row] + share * nodes[row + 1])

    nodes = 0.2 - 0.1 * LEVELS + 0.15 * LEVELS**2 + 0.02 * np.linspace(0, 1, 10)[:, None]
    sde = kst.SDE(
        lambda x, t, nodes: -(volatility(x, t, nodes) ** 2) / 2, volatility, params={"nodes": nodes}
    )
    return Problem(sde, 0.0, 1, lambda x, t: max(100 * np.exp(x) - 100, 0), local_call(nodes))


def local_call(nodes, steps=180):
    """By Kolmogorov's backward equation, with Crank-Nicolson steps after two implicit ones."""
    x, h = np.linspace(-1.6, 1.6, 721, retstep=True)
    values = np.maximum(100 * np.exp(x) - 100, 0)
    values[360] = 100 * h / 8  # the mean over its cell
    rows = np.array([np.interp(x, LEVELS, row) for row in nodes])
    for k in reversed(range(steps)):
        row, share = divmod(9 * (k + 0.5) / steps, 1)
        half = ((1 - share) * rows[int(row)] + share * rows[int(row) + 1]) ** 2 / (2 * steps)
        half[[0, -1]] = 0
        up, down, late = (
            half * (1 / h**2 - 0.5 / h),
            half * (1 / h**2 + 0.5 / h),
            0.5 + 0.5 * (k >= steps - 2),
        )
        change = up * (np.roll(values, -1) - values) + down * (np.roll(values, 1) - values)
        bands = late * np.array([-np.roll(up, 1), up + down, -np.roll(down, -1)]) + [[0], [1], [0]]
        values = solve_banded((1, 1), bands, values + (1 - late) * change)
    return values[360]


def local_vegas(nodes):
    ways = 1e-5 * np.eye(nodes.size).reshape(-1, *nodes.shape)
    return (
        np.reshape([local_call(nodes + x) - local_call(nodes - x) for x in ways], nodes.shape)
        / 2e-5
    )
