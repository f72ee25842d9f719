"""Random equations with exact answers, which test that the steps kst picks are right in law.

    python tests/random_equations.py [call ...] --seeds 0:40

A miss is the largest error beyond 3.5 standard errors, over what is allowed, so up to 1 holds.
Allowed are 1% of a value's range for its mean, 2% of that for its deciles, 2% for its deviation,
and 0.2 for a log-likelihood. The answers are worked out without units, and without kst.
"""

import argparse
import functools
import inspect
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import integrate, linalg, signal, stats

import kst

PATHS = 20_000
ERRORS = 3.5  # the standard errors that are put down to chance
FIFTHS = np.linspace(0, 1, 6)  # the shares of the span at which the answers are known
TENTHS = np.arange(1, 10) / 10


class Law(NamedTuple):
    """Of one value. The axes are those of a sweep, the fifths of the span, and then the deciles."""

    mean: np.ndarray
    deviation: np.ndarray
    deciles: np.ndarray | None = None
    is_count: bool = False
    is_normal: bool = False

    def range(self):
        size = np.hypot(self.mean, self.deviation).max(-1, keepdims=True)
        move = abs(self.mean - self.mean[..., :1])
        return np.maximum(self.deviation + move, 0.02 if self.is_count else 0.01 * size)


class Case(NamedTuple):
    label: str
    sde: kst.SDE
    y0: object
    span: float
    of: Callable  # as in `kst.expect`: returns the values to judge, without units
    laws: list[Law]  # one for each of those
    options: dict | None = None  # `observe` or `stop`
    series: tuple | None = None  # times, data, their log-density, and the log-likelihood
    outputs: tuple = (0, 5)  # the fifths that are output times
    seed: int = 0


# Exact laws


def normal(mean, variance):
    deviation = np.sqrt(np.maximum(variance, 0))
    deciles = mean[..., None] + deviation[..., None] * stats.norm.ppf(TENTHS)
    return Law(mean, deviation, deciles, is_normal=True)


def from_moments(first, second, is_count=False):
    return Law(first, np.sqrt(np.maximum(second - first**2, 0)), is_count=is_count)


def from_tables(tables):
    """From zero at the start, and for each later fifth some points and the chance below each."""
    rows = [np.zeros(11)]
    for x, below in tables:
        middles, chances = (x[1:] + x[:-1]) / 2, np.diff(below)
        mean = chances @ middles
        variance = max(chances @ (middles - mean) ** 2, 0)
        rows.append([mean, variance**0.5, *np.interp(TENTHS, below, x)])
    rows = np.array(rows)
    return Law(rows[:, 0], rows[:, 1], rows[:, 2:])


def flow(matrix, start, span):
    """The solution of z' = matrix @ z, with the fifths of the span on its last axis."""
    step, values = linalg.expm(np.array(matrix, float) * span / 5), [start]
    for _ in range(5):
        values.append(step @ values[-1])
    return np.transpose(values)


def transition(A, noise, span):
    """What dx = A x dt + noise dW multiplies the mean by, and adds to the covariance."""
    forward, settled = linalg.expm(A * span), linalg.solve_continuous_lyapunov(A, -noise @ noise.T)
    return forward, settled - forward @ settled @ forward.T


def linear_moments(A, noise, x0, span):
    """The means and the variances of that equation, by state and fifth."""
    steps = [transition(A, noise, t) for t in span * FIFTHS]
    return np.transpose([(forward @ x0, np.diag(added)) for forward, added in steps], (1, 2, 0))


def brownian_below(drift, level, t):
    """The chance that drift t + sqrt(2) W has stayed below a level."""
    width = np.sqrt(2 * t)
    mirrored = drift * level + stats.norm.logcdf((-level - drift * t) / width)
    return stats.norm.cdf((level - drift * t) / width) - np.exp(mirrored)


def reverting_below(level, t):
    """The same for dx = -x dt + sqrt(2) dW from zero, by the modes of a reversible chain."""
    x, gap = np.linspace(-6, level, 301, retstep=True)
    root = np.exp(-(x**2) / 4)  # of the stationary density
    leaving = (root[2:] + root[:-2]) / root[1:-1]
    rates, modes = linalg.eigh_tridiagonal(-leaving / gap**2, np.full(298, gap**-2))
    at_start = np.array([np.interp(0, x, np.r_[0, mode, 0] / root) for mode in modes.T])
    return np.exp(np.outer(t, rates)) @ (at_start * (root[1:-1] @ modes))


# The kinds. Each takes a generator, the units of the state and of time, and a factor for its span.


def spread(rng, low, high):
    return float(low * (high / low) ** rng.random())


def scalar(drift, noise, unit, tick, **options):
    """The equation dx = drift(x) dt + noise(x) dW, in units."""
    return kst.SDE(
        lambda y, t: drift(y / unit) * unit / tick,
        lambda y, t: noise(y / unit) * unit / tick**0.5,
        **options,
    )


def counted(rng, unit, label, sde, y0, span, laws):
    """Half of the cases with an event leave out its count, and so serve a Stepper too."""
    if rng.random() < 0.5:
        return Case(label, sde, y0, span, lambda y, t: y / unit, laws[:1])
    label += ", counted"
    return Case(label, sde, y0, span, lambda y, t, jump_count: [y[0] / unit, jump_count], laws)


def bilinear(rng, unit, tick, stretch):
    """The noises mostly turn the state. They stretch it so little that eighth moments exist."""
    n, m, span = rng.integers(2, 4), rng.integers(2, 4), stretch * spread(rng, 1, 200)
    damping, (push, x0) = spread(rng, 0.1, 1), rng.normal(size=(2, n))
    turns, stretches = rng.normal(size=(m + 1, n, n)), rng.normal(size=(m, n, n))
    turns = (turns - turns.mT) / 2
    stretches *= (0.2 * damping / (stretches**2).sum()) ** 0.5
    B = rng.uniform(0.2, 0.8) * turns[1:] + stretches
    A = turns[0] - damping * np.eye(n) - (B.mT @ B).sum(0) / 2
    affine, one = np.block([[A, push[:, None]], [np.zeros(n + 1)]]), np.eye(n + 1)
    pairs = np.kron(affine, one) + np.kron(one, affine)
    pairs += sum(np.kron(b, b) for b in np.pad(B, [(0, 0), (0, 1), (0, 1)]))
    moments = flow(pairs, np.kron([*x0, 1], [*x0, 1]), span).reshape(n + 1, n + 1, -1)
    sde = kst.SDE(
        lambda y, t: (A @ y + push * unit) / tick,
        lambda y, t: np.stack([b @ y for b in B], axis=1) / tick**0.5,
    )
    laws = [from_moments(moments[i, n], moments[i, i]) for i in range(n)]
    return Case(f"bilinear, {n} by {m}", sde, x0 * unit, span, lambda y, t: y / unit, laws)


def neuron(rng, unit, tick, stretch):
    """Fokker and Planck's equation by central differences, with the moments of the count."""
    leak, current, size = rng.integers(2), rng.uniform(0.6, 2), rng.uniform(0.25, 0.8)
    span, rest = stretch * spread(rng, 1, 100), 120
    x = np.r_[-np.sinh(np.arange(rest, 0, -1) / 30) * 0.3, np.linspace(0, 1, 101)]
    above, drift, n = np.diff(x), current - leak * x[:-1], len(x) - 1
    below = np.r_[above[0], above[:-1]]
    up = (size**2 + drift * below) / (above * (above + below))
    down = (size**2 - drift * above) / (below * (above + below))
    fire, none = np.zeros((n, n)), np.zeros((n, n))
    fire[rest, -1], down[0] = up[-1], 0
    moves = np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down) + fire
    square = np.r_[fire[rest], 2 * fire[rest], 0]
    matrix = np.vstack([np.pad(np.block([[moves, none], [fire, moves]]), [(0, 0), (0, 1)]), square])
    z = flow(matrix, np.eye(2 * n + 1)[rest], span)  # chances, those times the count, its square
    edges = np.r_[x[:-1] - below / 2, 1 - above[-1] / 2]
    state = from_tables((edges, np.r_[0, chances.cumsum()]) for chances in z[:n, 1:].T)
    spike = kst.Event("jump", when=lambda y, t: unit - y, then=lambda y, t: 0.0)
    sde = scalar(lambda x: current - leak * x, lambda x: size, unit, tick, events=[spike])
    laws = [state, from_moments(z[n:-1].sum(0), z[-1], is_count=True)]
    return counted(rng, unit, f"{'leaky' if leak else 'perfect'} neuron", sde, 0.0, span, laws)


def jumps(rng, unit, tick, stretch):
    """Exponential jumps at the rate a + b x. With b, a root in the noise keeps that positive."""
    is_affine, span, x0 = rng.random() < 0.5, stretch * spread(rng, 1, 200), rng.uniform(0.2, 3)
    a, size, variance = spread(rng, 0.2, 5), spread(rng, 0.1, 1), spread(rng, 0.02, 1)
    b = is_affine * rng.uniform(0.2, 0.7) / size
    inflow, decay, second = 1 + a * size, 1 - b * size, 2 * size**2
    flat, sloped = (0, variance) if is_affine else (variance, 0)
    matrix = [  # for 1, x, x^2, the count N, x N and N^2
        [0, 0, 0, 0, 0, 0],
        [inflow, -decay, 0, 0, 0, 0],
        [flat + a * second, 2 * inflow + sloped + b * second, -2 * decay, 0, 0, 0],
        [a, b, 0, 0, 0, 0],
        [a * size, a + b * size, b, inflow, -decay, 0],
        [a, b, 0, 2 * a, 2 * b, 0],
    ]
    z = flow(matrix, [1, x0, x0**2, 0, 0, 0], span)
    jump = kst.Event(
        "jump",
        rate=(lambda y, t: (a + b * y / unit) / tick) if is_affine else a / tick,
        then=lambda y, t, rng: y + rng.exponential(size * unit),
    )
    noise = (lambda x: np.sqrt(variance * x)) if is_affine else (lambda x: variance**0.5)
    bounds = (0, None) if is_affine else None
    sde = scalar(lambda x: 1 - x, noise, unit, tick, events=[jump], bounds=bounds)
    laws = [from_moments(z[1], z[2]), from_moments(z[3], z[5], is_count=True)]
    label = f"jumps at {'an affine' if is_affine else 'a constant'} rate"
    return counted(rng, unit, label, sde, x0 * unit, span, laws)


def delay(rng, unit, tick, stretch):
    """The fundamental solution comes from the trapezoidal rule, one lag at a time."""
    lag, span = (
        rng.choice([spread(rng, 0.05, 1), rng.uniform(1, 1.45)]),
        stretch * spread(rng, 1, 200),
    )
    leak, size = rng.integers(2) * rng.uniform(0, 1), spread(rng, 0.05, 1)
    n = int(lag / 0.002)
    h, piece, pieces = lag / n, np.zeros(n + 1), [[1.0]]
    kept = (2 - h * leak) / (2 + h * leak)
    for _ in range(int(span / lag) + 1):
        pushes = -h * (piece[1:] + piece[:-1]) / (2 + h * leak)
        piece = signal.lfilter([1], [1, -kept], np.r_[pieces[-1][-1], pushes])
        pieces.append(piece[1:])
    response = np.concatenate(pieces)
    sums = integrate.cumulative_trapezoid([response, response**2], dx=h, initial=0)
    first, second = (np.interp(span * FIFTHS, h * np.arange(len(s)), s) for s in sums)
    sde = kst.SDE(
        lambda y, t, past: -(leak * y + past(lag * tick)) / tick,
        lambda y, t: size * unit / tick**0.5,
    )
    law = normal(1 - (1 + leak) * first, size**2 * second)
    return Case(f"delay of {lag:.2g}", sde, unit, span, lambda y, t: y / unit, [law])


def running_total(rng, unit, tick, stretch):
    """The integral I, or the mean, of an Ornstein-Uhlenbeck process or of its square."""
    how, power = ["sum", "mean"][rng.integers(2)], int(rng.integers(1, 3))
    span, x0, v = stretch * spread(rng, 1, 300), rng.uniform(0, 2), spread(rng, 0.1, 2)
    matrix = [  # for 1, u, u^2, I, u I and I^2, where u is that power of x
        [0, 0, 0, 0, 0, 0],
        [v * (power - 1), -power, 0, 0, 0, 0],
        [v * (2 - power), 6 * v * (power - 1), -2 * power, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 0, 1, v * (power - 1), -power, 0],
        [0, 0, 0, 0, 2, 0],
    ]
    z = flow(matrix, [1, x0**power, x0 ** (2 * power), 0, 0, 0], span)
    first, second, scale = z[3], z[5], unit**power * tick
    if how == "mean":
        t, scale = span * FIFTHS[1:], unit**power
        first, second = np.r_[z[1, 0], first[1:] / t], np.r_[z[2, 0], second[1:] / t**2]
    law = normal(first, second - first**2) if power == 1 else from_moments(first, second)
    sde = scalar(lambda x: -x, lambda x: v**0.5, unit, tick)
    options = {"observe": {"total": kst.Running(how, lambda y, t: y[0] ** power)}}
    label = f"running {how} of x^{power}"
    return Case(label, sde, x0 * unit, span, lambda y, t, total: [total / scale], [law], options)


def running_maximum(rng, unit, tick, stretch):
    span, drift = stretch * spread(rng, 1, 300), rng.uniform(-2, 1)
    t = span * FIFTHS[1:]
    if rng.random() < 0.7:
        name, force, levels = "reverting", lambda x: -x, np.linspace(0, 6, 121)
        below = np.transpose([reverting_below(level, t) for level in levels])
    else:
        name, force = "Brownian", lambda x: drift
        levels = (max(drift, 0) * span + 10 * span**0.5) * np.linspace(0, 1, 4001) ** 2
        below = brownian_below(drift, levels, t[:, None])
    law = from_tables((levels, row / row[-1]) for row in below)
    sde = scalar(force, lambda x: 2**0.5, unit, tick)
    options = {"observe": {"top": kst.Running("max", lambda y, t: y[0])}}
    return Case(f"{name} maximum", sde, 0.0, span, lambda y, t, top: [top / unit], [law], options)


def linear(rng):
    """A name, and the matrices of the drift and the noise. The quickest rate is about 1."""
    size, slow = spread(rng, 0.1, 1), spread(rng, 0.01, 0.2)
    name, A, noise = [
        ("relaxation", [[-1]], [[1]]),
        ("oscillator", [[0, 1], [-1, -slow]], [[0], [slow**0.5]]),
        ("slow and quick", [[-slow, slow**0.5], [0, -1]], [[0], [1]]),
    ][rng.choice(3, p=[0.3, 0.45, 0.25])]
    return name, np.array(A, float), size * np.array(noise, float)


def sweep(rng, unit, tick, stretch):
    (name, A, noise), decades, span = linear(rng), rng.integers(1, 3), stretch * spread(rng, 3, 300)
    rates, x0 = rng.permutation(np.logspace(-decades, 0, 4)), np.eye(len(A))[0]
    sde = kst.SDE(
        lambda y, t, rate: rate * (A @ y),
        lambda y, t, rate: np.sqrt(rate) * noise * unit,
        params={"rate": xr.DataArray(rates / tick, dims="rate")},
    )
    means, variances = np.stack([linear_moments(A, noise, x0, span * r) for r in rates], axis=2)
    label, laws = f"{name} swept by {10**decades}", list(map(normal, means, variances))
    return Case(label, sde, x0 * unit, span, lambda y, t: y / unit, laws)


def growth(rng, unit, tick, stretch):
    """Logistic growth that starts in its stationary law, or Gompertz's, which is lognormal."""
    span, v, x0 = stretch * spread(rng, 1, 300), spread(rng, 0.05, 0.6), spread(rng, 0.05, 4)
    if rng.random() < 0.5:
        name, drift, shape = "logistic", lambda x: x * (1 - x), 2 / v - 1
        exact = stats.gamma(shape, scale=np.full((6, 1), v / 2))

        def y0(rng):
            return rng.gamma(shape, v / 2 * unit)
    else:
        name, drift, y0 = "Gompertz", lambda x: x * (v / 2 - np.log(x)), x0 * unit
        left = np.exp(-span * FIFTHS[:, None])
        exact = stats.lognorm(np.sqrt(v / 2 * (1 - left**2)) + 1e-7, scale=x0**left)
    law = Law(exact.mean()[:, 0], exact.std()[:, 0], exact.ppf(TENTHS))
    sde = scalar(drift, lambda x: v**0.5 * x, unit, tick)
    return Case(f"{name} growth", sde, y0, span, lambda y, t: y / unit, [law])


def passage(rng, unit, tick, stretch):
    """The chance of having reached a level, and the time until then or until now."""
    level, drift, is_reverting = rng.uniform(1, 3), spread(rng, 0.05, 1), rng.random() < 0.7
    span = level**2 * stretch * spread(rng, 1, 30)
    force = (lambda x: -x) if is_reverting else (lambda x: drift)
    tables, chance = [], np.zeros(6)
    for fifth in range(1, 6):
        t = span * FIFTHS[fifth] * np.linspace(0, 1, 1001)[1:] ** 2
        alive = reverting_below(level, t) if is_reverting else brownian_below(drift, level, t)
        tables.append((np.r_[0, t, t[-1]], np.r_[0, 1 - alive, 1]))
        chance[fifth] = 1 - alive[-1]

    def of(y, t, stopped, stop_time):
        return np.array([1.0 * stopped, stop_time / tick])

    laws = [from_moments(chance, chance, is_count=True), from_tables(tables)]
    label = f"{'reverting' if is_reverting else 'Brownian'} passage of {level:.2g}"
    sde = scalar(force, lambda x: 2**0.5, unit, tick)
    return Case(label, sde, 0.0, span, of, laws, {"stop": lambda y, t: level * unit - y})


def state_space(rng, unit, tick, stretch):
    """Kalman's filter, which draws each row from its own forecast."""
    (name, A, noise), rows = linear(rng), round(spread(rng, 10, 200))
    gaps = stretch * spread(rng, 0.2, 4) * (1 + rng.integers(2) * rng.uniform(-0.7, 0.7, rows - 1))
    x0, span = np.eye(len(A))[0], gaps.sum()
    laws = list(map(normal, *linear_moments(A, noise, x0, span)))
    blur = rng.uniform(0.5, 1.5) * laws[0].deviation[-1]
    x, covariance, data, total = x0, 0 * A, [np.nan], 0.0
    for gap in gaps:
        forward, added = transition(A, noise, gap)
        x, covariance = forward @ x, forward @ covariance @ forward.T + added
        variance = covariance[0, 0] + blur**2
        data.append(rng.normal(x[0], variance**0.5))
        total += stats.norm.logpdf(data[-1] * unit, x[0] * unit, variance**0.5 * unit)
        gain = covariance[0] / variance
        x, covariance = x + gain * (data[-1] - x[0]), covariance - np.outer(gain, covariance[0])

    def log_density(y, t, seen):
        return stats.norm.logpdf(seen, y[0], blur * unit)

    sde = kst.SDE(lambda y, t: A @ y / tick, lambda y, t: noise * unit / tick**0.5)
    series = np.r_[0, gaps.cumsum()] * tick, np.array(data) * unit, log_density, total
    label = f"{name} with {rows} rows"
    return Case(label, sde, x0 * unit, span, lambda y, t: y / unit, laws, series=series)


KINDS = [[bilinear], [neuron], [jumps], [delay], [running_total, running_maximum]]
KINDS += [[sweep], [growth, passage], [state_space]]


def case(seed, stretch=1.0):
    rng, (turn, kind) = np.random.default_rng(seed), divmod(seed, len(KINDS))
    unit, tick = (10.0 ** int(power) for power in rng.integers(-6, 7, 2))
    made = KINDS[kind][turn % len(KINDS[kind])](rng, unit, tick, stretch)
    return made._replace(
        label=f"{made.label}, span {made.span:.3g}, units {unit:.0e} and {tick:.0e}",
        span=made.span * tick,
        options=made.options or {},
        outputs=[(0, 5), (0, 5), (0, 1, 5), (0, 2, 3, 5)][rng.integers(4)],
        seed=seed,
    )


# The calls. Each returns its miss, or None where it does not apply.


def worst(misses):
    found = np.max([np.max(miss) for miss in misses])
    return np.inf if np.isnan(found) else max(float(found), 0.0)


def sample_misses(sample, law, fifth):
    """Those of the mean, the deviation and the deciles. The paths are on the last axis."""
    right, deviation, reach = (x[..., fifth] for x in (law.mean, law.deviation, law.range()))
    root = sample.shape[-1] ** 0.5
    yield (abs(sample.mean(-1) - right) - ERRORS * deviation / root) / (0.01 * reach)
    if law.is_count:
        return
    squares = (sample - sample.mean(-1, keepdims=True)) ** 2
    variance, doubt = squares.mean(-1), ERRORS * squares.std(-1) / root
    low, high = np.sqrt(np.maximum([variance - doubt, variance + doubt], 0))
    yield np.maximum(low - deviation, deviation - high) / (0.02 * np.maximum(deviation, reach / 20))
    if law.deciles is not None:
        doubt = ERRORS * np.sqrt(TENTHS * (1 - TENTHS)) / root
        low, high = np.quantile(sample, np.clip([TENTHS - doubt, TENTHS + doubt], 0, 1), axis=-1)
        deciles = law.deciles[..., fifth, :].T
        yield np.maximum(low - deciles, deciles - high) / (0.02 * reach)


def declared(case):
    return list(inspect.signature(case.of).parameters)[2:]


def paths_miss(case, fifth, y, status, stop_time, **variables):
    """At one time. `y` has the states on its first axis, and all have the paths on their last."""
    if (status == 2).any():
        return np.inf
    t = case.span * FIFTHS[fifth]
    if "stop" in case.options:
        variables |= {"stopped": stop_time <= t, "stop_time": np.fmin(stop_time, t)}
    values = case.of(y, t, **{name: variables[name] for name in declared(case)})
    pairs = zip(values, case.laws, strict=True)
    return worst(miss for sample, law in pairs for miss in sample_misses(sample, law, fifth))


def defaults(case, **options):
    options = {"paths": PATHS, "seed": case.seed, **case.options, **options}
    found = kst.solve(case.sde, case.y0, case.span * FIFTHS[list(case.outputs)], **options)
    found, misses = found.transpose("state", ..., "path"), []
    for index, fifth in enumerate(case.outputs[1:], 1):
        variables = {name: x.values for name, x in found.isel(time=index).items()}
        misses.append(paths_miss(case, fifth, **{"stop_time": None, **variables}))
    return worst(misses)


def long_dt(case, **options):
    return defaults(case, **{"dt": case.span / 50, **options})


def stepper(case, **options):
    """A Stepper has no running values or counts."""
    if set(declared(case)) - {"stopped", "stop_time"}:
        return None
    options = {"dt": case.span / 50, "paths": PATHS, "seed": case.seed, **case.options, **options}
    walk, misses = kst.Stepper(case.sde, case.y0, **options), []
    for fifth in range(1, 6):
        y = np.moveaxis(walk.advance(case.span * FIFTHS[fifth]), -1, 0)
        stop_time = walk.stop_time if "stop" in case.options else None
        misses.append(paths_miss(case, fifth, y, walk.status, stop_time))
    return worst(misses)


def mean(case, **options):
    """Normal states are joined by their squares, whose means feel the noise."""
    of, laws, fifths = case.of, case.laws, list(case.outputs)
    if all(law.is_normal for law in laws) and not declared(case):
        moments = [(law.mean**2, law.deviation**2) for law in laws]
        laws = laws + [Law(m + v, np.sqrt(4 * m * v + 2 * v**2)) for m, v in moments]

        def of(y, t):
            return np.hstack([case.of(y, t), case.of(y, t) ** 2])

    options = {"paths": 2**14, "seed": case.seed, **case.options, **options}
    found = kst.expect(case.sde, case.y0, case.span * FIFTHS[fifths], of, **options)
    found = found.isel(time=slice(1, None)).transpose(..., "rate", "time", missing_dims="ignore")
    right, reach = np.stack([(law.mean, law.range()) for law in laws], axis=1)[..., fifths[1:]]
    value, error = (found[name].values.reshape(right.shape) for name in ("value", "standard_error"))
    return worst([(abs(value - right) - ERRORS * error) / (0.01 * reach)])


def to_a_hundredth(case, **options):
    """Of each value's range. Returns the results at the end, by value and point, and that unit."""
    unit = np.array([[0.01 * law.range()[..., -1].min()] for law in case.laws])

    @functools.wraps(case.of)
    def of(*state, **variables):
        return np.hstack([*case.of(*state, **variables)]) / unit[:, 0]

    options = {"atol": 1.0, "seed": case.seed, **case.options, **options}
    found = kst.expect(case.sde, case.y0, [0, case.span], of, **options).isel(time=-1)
    found = found.transpose(..., "rate", missing_dims="ignore")
    return {name: x.values.reshape(len(unit), -1) for name, x in found.items()}, unit


def tolerance(case, **options):
    found, unit = to_a_hundredth(case, **options)
    right = np.reshape([law.mean[..., -1] for law in case.laws], found["value"].shape)
    return worst([abs(found["value"] - right / unit)])


def sped_up(function, power=1.0, times=()):
    """It takes a `speed` too, by which time passes. `times` name arguments that are one."""
    if not callable(function):
        return sped_up(lambda y, t: function)

    def faster(y, t, speed, **others):
        if past := others.get("past"):
            others["past"] = lambda lag: past(lag / speed)
        others |= {name: speed * others[name] for name in times if name in others}
        return speed**power * np.asarray(function(y, t, **others))

    names = [*inspect.signature(function).parameters, "speed"]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    faster.__signature__ = inspect.Signature([inspect.Parameter(x, kind) for x in names])
    return faster


def slope(problem, **options):
    """By the speed of time, which acts as a longer span does. Within its stated errors, or 2%."""
    sde, nudge = problem.sde, 1e-5
    later, sooner = ([x.mean for x in case(problem.seed, 1 + h).laws] for h in (nudge, -nudge))
    right = np.subtract(later, sooner)[..., -1] / (2 * nudge)
    events = [
        x if x.rate is None else kst.Event(x.name, rate=sped_up(x.rate), then=x.then)
        for x in sde.events
    ]
    given = {"events": events, "bounds": sde.bounds, "params": {**sde.params, "speed": 1.0}}
    faster = kst.SDE(sped_up(sde.drift), sped_up(sde.diffusion, 0.5), **given)
    times = ["stop_time", *["total"] * ("running sum" in problem.label)]
    problem = problem._replace(sde=faster, of=sped_up(problem.of, 0, times))
    found, unit = to_a_hundredth(problem, wrt=["speed"], **options)
    value, error, bias = (found[f"d_speed{x}"] for x in ("", "_standard_error", "_bias"))
    right = right.reshape(value.shape) / unit
    allowed = np.maximum(ERRORS * error + 2 * bias, np.maximum(0.02 * abs(right), 0.2))
    return worst([abs(value - right) / allowed])


def likelihood(case, **options):
    if case.series is None:
        return None
    *series, right = case.series
    options = {"dt": None, "paths": 4000, "repeats": 8, "seed": case.seed, **options}
    found = kst.likelihood(case.sde, case.y0, *series, **options)
    # A filter that has lost the data must not hide behind its own large standard error.
    doubt = ERRORS * min(found.standard_error.item(), 0.3)
    return worst([(abs(found.log_likelihood.item() - right) - doubt) / 0.2])


CALLS = {x.__name__: x for x in (defaults, long_dt, stepper, mean, tolerance, slope, likelihood)}


def report(call, cases, **options):
    """Print each case that misses or raises, and then a summary."""
    misses, seconds = [], []
    for one in cases:
        start = time.process_time()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                miss = call(one, **options)
                note = " ".join(sorted({warning.category.__name__ for warning in said}))
            except Exception as error:
                miss, note = np.inf, f"{type(error).__name__}: {error}"[:200]
        if miss is None:
            continue
        misses.append(miss)
        seconds.append(time.process_time() - start)
        if miss > 1:
            print(f"  {one.seed} ({one.label}): {miss:.3g}, {seconds[-1]:.1f} s {note}", flush=True)
    if misses:
        print(
            f"{call.__name__}: {sum(miss <= 1 for miss in misses)} of {len(misses)} hold, "
            f"{sum(miss > 3 for miss in misses)} miss by over 3; processor seconds: median "
            f"{np.median(seconds):.2f}, largest {max(seconds):.1f}, total {sum(seconds):.1f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("calls", nargs="*", default=list(CALLS), help=", ".join(CALLS))
    parser.add_argument("--seeds", default="0:40", help="start:stop, or start:stop:8 for one kind")
    asked = parser.parse_args()
    calls = [CALLS[name] for name in asked.calls]
    cases = [case(seed) for seed in range(*map(int, asked.seeds.split(":")))]
    for call in calls:
        report(call, cases, workers=1)
