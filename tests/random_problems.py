"""Families of random problems with exact answers, on which a tolerance is put to the test.

Each is stated without units, from the time 0. `Units` then moves it to a random start, and to
random units of time and state.
"""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import integrate, linalg, special, stats

import kst

PATHS = 4000


class Units(NamedTuple):
    time: float = 1.0
    state: float = 1.0
    start: float = 0.0

    @classmethod
    def random(cls, rng):
        time = 10 ** rng.uniform(-6, 7)
        return cls(time, 10 ** rng.uniform(-9, 6), time * rng.choice([0, 0, -2.3, 41]))

    def of(self, function, factor=1.0):
        """A function of (y, t), or of (y, t, w), in these units."""
        time, state, start = self
        if function.__code__.co_argcount == 3:
            return lambda y, t, w: factor * function(y / state, (t - start) / time, w)
        return lambda y, t: factor * function(y / state, (t - start) / time)

    def sde(self, drift, diffusion, hide=lambda function: function, **options):
        drift = self.of(drift, self.state / self.time)
        diffusion = self.of(diffusion, self.state / self.time**0.5)
        return kst.SDE(hide(drift), hide(diffusion), **options)


class Problem(NamedTuple):
    """`of` has the `mean`. For paths, `read` takes values from a result, with that `law`."""

    sde: kst.SDE
    y0: float
    end: float
    units: Units
    of: object
    mean: object
    tolerance: dict
    read: object
    law: tuple  # the mean and the deviation
    options: dict = {}  # noqa: RUF012
    rtol_of_paths: float = 0.01

    def call(self, function, *more, **options):
        time, state, start = self.units
        times = [start, start + time * self.end]
        return function(self.sde, self.y0 * state, times, *more, **self.options, **options)

    def expect(self, seed=1):
        return self.call(kst.expect, self.of, seed=seed, **self.tolerance)

    def solve(self, seed=1):
        return self.call(kst.solve, seed=seed, rtol=self.rtol_of_paths, paths=PATHS)

    def error_of_expect(self, seed):
        """In tolerances."""
        allowed = self.tolerance.get("atol", 0) + self.tolerance.get("rtol", 0) * abs(self.mean)
        return np.max(abs(self.expect(seed).value.values[..., -1] - self.mean) / allowed)

    def error_of_solve(self, seed):
        """The same of the mean and the deviation, beyond three standard errors of sampling."""
        values, (mean, deviation) = self.read(self.solve(seed)), self.law
        apart = values - values.mean(axis=-1, keepdims=True)
        errors = abs(values.mean(axis=-1) - mean), abs(values.std(axis=-1) - deviation)
        noises = deviation, (apart**2).std(axis=-1) / (2 * deviation)
        beyond = [
            error - 3 * noise / PATHS**0.5 for error, noise in zip(errors, noises, strict=True)
        ]
        return max(np.max(beyond / (self.rtol_of_paths * np.hypot(mean, deviation))), 0)


def last_state(units):
    return lambda result: result.y.values[..., -1, 0] / units.state


# Forcing: shapes on [0, 1] whose integral is 1, and no narrower than 10**finest


def box(rng, finest):
    start, width = rng.uniform(0.02, 0.9), 10 ** rng.uniform(finest, -1)
    return lambda t: (abs(t - start - width / 2) < width / 2) / width


def stairs(rng, finest):
    edges, heights = np.sort(rng.uniform(size=6)), rng.exponential(size=7)
    heights /= heights @ np.diff([0, *edges, 1])
    return lambda t: heights[np.searchsorted(edges, t)]


def comb(rng, finest):
    teeth, duty = rng.choice([8, 12, 52, 64]), rng.uniform(0.03, 0.3)
    return lambda t: np.where(teeth * t - np.floor(teeth * t) > 1 - duty, 1 / duty, 0.0)


def peak(rng, finest):
    middle, width = rng.uniform(0.1, 0.9), 10 ** rng.uniform(finest, -2)
    return lambda t: (1 - np.tanh((t - middle) / width) ** 2) / (2 * width)


def seasons(rng, finest):
    years = rng.choice([4, 16, 48, 128])
    return lambda t: np.exp(3 * np.cos(2 * np.pi * years * t)) / special.i0(3)


def record(rng, finest):
    knots = np.linspace(0, 1, rng.choice([25, 366]))
    values = rng.exponential(size=len(knots)) ** 5
    values /= np.trapezoid(values, knots)
    return lambda t: np.interp(t, knots, values)


SHAPES = [box, stairs, comb, peak, seasons, record]


def forcing(rng, units, finest=-7, **options):
    """A lognormal state, whose growth or variance comes all in one shape."""
    shape, growth, variance = (
        rng.choice(SHAPES)(rng, finest),
        rng.uniform(-1, 1),
        0.2 * rng.random(),
    )
    if rng.random() < 0.5:
        functions = lambda y, t: growth * shape(t) * y, lambda y, t: variance**0.5 * y
    else:
        functions = lambda y, t: growth * y, lambda y, t: np.sqrt(variance * shape(t)) * y
    mean = np.exp(growth)
    return Problem(
        units.sde(*functions, **options), 1.0, 1, units, units.of(lambda y, t: y * y),
        mean**2 * np.exp(variance), {"rtol": 0.01},
        last_state(units), (mean, mean * np.expm1(variance) ** 0.5),
    )  # fmt: skip


def hidden_forcing(rng, units):
    """The same from functions that cannot be traced, and so no narrower than 1e-4."""

    def hide(function):
        calls = itertools.count()
        return lambda y, t: (next(calls), function(y, t))[1]

    return forcing(rng, units, -4, hide=hide, vectorized=True)


# Levels and walls


def one_level(rng, units):
    """Brownian motion with a drift, stopped one unit away. The horizon is up to a million."""
    speed, sigma, end = rng.uniform(0.5, 2), 10 ** rng.uniform(-1.3, 0.2), 10 ** rng.uniform(0, 6)
    passage, discount = stats.invgauss(sigma**2 / speed, scale=sigma**-2), rng.uniform(0.3, 3)

    def moment(function):
        last = min(end, passage.mean() + 60 * passage.std())
        inside = integrate.quad(lambda t: function(t) * passage.pdf(t), 0, last, points=[1 / speed])
        return inside[0] + function(end) * passage.sf(end)

    def of(y, t, stop_time):
        return np.exp(-discount * (stop_time - units.start) / units.time)

    def read(result):
        return np.fmin((result.stop_time.values - units.start) / units.time, end)

    mean = moment(lambda t: t)
    return Problem(
        units.sde(lambda y, t: speed, lambda y, t: sigma), 0.0, end, units,
        of, moment(lambda t: np.exp(-discount * t)), {"atol": 0.005},
        read, (mean, moment(lambda t: (t - mean) ** 2) ** 0.5),
        {"stop": units.of(lambda y, t: 1 - y)},
    )  # fmt: skip


def two_levels(rng, units):
    """The side on which a Brownian motion leaves (-near, 1), and the time at which it does."""
    near, end = 10 ** rng.uniform(-1.5, 0), 10 ** rng.uniform(1.3, 7)
    return Problem(
        units.sde(lambda y, t: 0.0, lambda y, t: 1.0), 0.0, end, units,
        units.of(lambda y, t: y > 0), near / (1 + near), {"atol": 0.01},
        lambda result: (result.stop_time.values - units.start) / units.time,
        (near, (near * (1 + near**2) / 3) ** 0.5),
        {"stop": units.of(lambda y, t: min(y + near, 1 - y))},
    )  # fmt: skip


def walls(rng, units):
    """Between reflecting walls: without a drift at any time, or with one in the long run."""
    y0, end = rng.random(), 10 ** rng.uniform(-2, 6)
    speed = rng.uniform(-3, 3) if end > 5 else 0.0
    x, waves = (np.arange(4000) + 0.5) / 4000, np.pi * np.arange(1, 60)
    density = 1 + 2 * (np.exp(-(waves**2) * end / 2) * np.cos(waves * y0)) @ np.cos(
        np.outer(waves, x)
    )
    mean, square = (np.average(x**k, weights=density * np.exp(2 * speed * x)) for k in (1, 2))
    return Problem(
        units.sde(lambda y, t: speed, lambda y, t: 1.0, bounds=(0, units.state)), y0, end, units,
        units.of(lambda y, t: y * y), square, {"atol": 0.005},
        last_state(units), (mean, (square - mean**2) ** 0.5),
        rtol_of_paths=0.04,  # At a wall the steps grow as the square of the accuracy.
    )  # fmt: skip


# Rates of events


def killing(rng, units):
    """Brownian motion that is stopped at the rate y**2 / 2 survives with 1 / sqrt(cosh(t))."""
    end = 10 ** rng.uniform(0, 5)
    event = kst.Event("end", rate=units.of(lambda y, t: y * y / 2, 1 / units.time), then="stop")

    def moment(k):
        return integrate.quad(lambda t: k * t ** (k - 1) * np.cosh(t) ** -0.5, 0, min(end, 99))[0]

    def read(result):
        return np.fmin((result.stop_time.values - units.start) / units.time, end)

    return Problem(
        units.sde(lambda y, t: 0.0, lambda y, t: 1.0, events=[event]), 0.0, end, units,
        lambda y, t, stop_time: (stop_time - units.start) / units.time, moment(1), {"rtol": 0.01},
        read, (moment(1), (moment(2) - moment(1) ** 2) ** 0.5),
    )  # fmt: skip


def bursts(rng, units):
    """A Poisson count, whose rate has one of the shapes."""
    shape, mean = rng.choice(SHAPES)(rng, -7), 10 ** rng.uniform(-0.5, 2)
    event = kst.Event("click", rate=units.of(lambda y, t: mean * shape(t), 1 / units.time))
    return Problem(
        units.sde(lambda y, t: -y, lambda y, t: 0.01, events=[event]), 1.0, 1, units,
        lambda y, t, click_count: click_count, mean, {"rtol": 0.01},
        lambda result: result.click_count.values[:, -1], (mean, mean**0.5),
    )  # fmt: skip


# Sweeps, and forcing that is mixed with the state


def narrow_sweep(rng, units):
    """One point of many is hard: a phase is locked there, ever so much more quickly."""
    w = xr.DataArray(np.arange(rng.integers(10, 60)) * 1.0, dims="w")
    hard, most = rng.choice(w.values), 10 ** rng.uniform(1, 2.5)

    def pace(w):
        return 1e-3 + most * np.exp(-9 * (w - hard) ** 2)

    sde = units.sde(
        lambda y, t, w: -pace(w) * np.tanh(y - 2), lambda y, t, w: 0.4 * np.sqrt(pace(w)),
        params={"w": w},
    )  # fmt: skip

    # Kolmogorov's equation on a grid, in the time pace * t
    x, h = np.linspace(-1, 5, 601, retstep=True)
    up, down = (0.08 / h**2 - way * np.tanh(x - 2) / (2 * h) for way in (1, -1))
    up[-1] = down[0] = 0
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    paces, place = np.unique(pace(w.values).round(9), return_inverse=True)
    laws = np.array([linalg.expm(p * generator)[200] for p in paces])[place]
    mean, square = laws @ x, laws @ x**2
    return Problem(
        sde, 1.0, 1, units, units.of(lambda y, t: y * y), square, {"rtol": 0.01},
        last_state(units), (mean, (square - mean**2) ** 0.5),
    )  # fmt: skip


def locked_phase(rng, units):
    """Adler's equation. In the long run, y - w t has von Mises's law."""
    w, sharpness = 2 * np.pi * rng.choice([0.4, 1, 3.2, 8]), rng.uniform(8, 20)
    sde = units.sde(lambda y, t: w - np.sin(y - w * t), lambda y, t: (2 / sharpness) ** 0.5)
    first, second = special.iv([1, 2], sharpness) / special.i0(sharpness)
    law = first, ((1 + second) / 2 - first**2) ** 0.5
    alignment = units.of(lambda y, t: np.cos(y - w * t))
    return Problem(
        sde, rng.uniform(-1, 1), 10, units, alignment, first, {"atol": 0.003},
        lambda result: result.alignment.values[:, -1], law, {"observe": {"alignment": alignment}},
    )  # fmt: skip


def passing_beam(rng, units):
    """The dose from a narrow beam that sweeps over a drifting particle, which it crosses once."""
    width, speed, sigma = 10 ** rng.uniform(-3, -1.5), rng.uniform(2, 9), 10 ** rng.uniform(-4, -2)

    def beam(y, t):
        return np.exp(-(((y - speed * t + 0.5) / width) ** 2)) * (speed - 1) / width / np.pi**0.5

    observe = {"dose": kst.Running("sum", units.of(beam, 1 / units.time))}
    deviation = sigma / ((speed - 1) * width * (2 * np.pi) ** 0.5) ** 0.5  # by Itô's isometry
    return Problem(
        units.sde(lambda y, t: 1.0, lambda y, t: sigma), 0.0, 1, units,
        lambda y, t, dose: dose, 1.0, {"rtol": 0.01},
        lambda result: result.dose.values[:, -1], (1.0, deviation), {"observe": observe},
    )  # fmt: skip


FAMILIES = [
    *(forcing, hidden_forcing, one_level, two_levels, walls, killing, bursts),
    *(narrow_sweep, locked_phase, passing_beam),
]


def problem(family, seed, units=None):
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    return family(rng, units or Units.random(np.random.default_rng(seed)))
