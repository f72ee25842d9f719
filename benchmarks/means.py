"""The time to a mean within a tolerance, beside loops that are told their best steps and paths."""

import math
from functools import partial

import numba
import numpy as np
from scipy import optimize, special, stats

from benchmarks.events import RANDOM, quadratic_exponential
from benchmarks.tools import (
    duration,
    headline,
    in_new_process,
    one_core,
    publish,
    seconds,
    table,
    times_faster,
)
from tests import known_means as known
from tests import models

fast = numba.njit(fastmath=True)
LOADINGS = models.volatilities(50)[:, None] * np.linalg.cholesky(models.correlations(50))


@fast
def heston(steps, random, kappa=2.0, theta=0.09, xi=0.4, rho=-0.3, end=1.0):
    S, v, dt = 100.0, 0.04, end / steps
    for _ in range(steps):
        a, b, seen = random.standard_normal(), random.standard_normal(), max(v, 0.0)
        root = np.sqrt(seen * dt)
        S += S * root * a
        v += kappa * (theta - seen) * dt + xi * root * (rho * a + np.sqrt(1 - rho**2) * b)
    return max(S - 100, 0.0)


@fast
def heston_at_zero(steps, random):
    return heston(steps, random, 0.5, 0.04, 1.0, -0.9, 5.0)


@numba.njit(fastmath=True, inline="always")
def _stock(S, sigma, steps, random):
    return S + S * (0.05 / steps + sigma / np.sqrt(steps) * random.standard_normal())


@fast
def asian(steps, random):
    S, total = 100.0, 50.0
    for _ in range(steps):
        S = _stock(S, 0.2, steps, random)
        total += S
    return max((total - S / 2) / steps - 100, 0.0)


@fast
def double_well(steps, random):
    x, dt = 1.0, 2 / steps
    for _ in range(steps):
        x += (x - x**3) * dt + np.sqrt(dt) * random.standard_normal()
    return x * x


@fast
def barrier(steps, random):
    """With the bridge's test between steps, without which it would need a million."""
    S = 100.0
    for _ in range(steps):
        new = _stock(S, 0.3, steps, random)
        reach = 2 * (S - 90) * (new - 90) * steps / (0.3 * S) ** 2
        if reach < 20 and reach < random.standard_exponential():
            return 0.0
        S = new
    return max(S - 100, 0.0)


@fast
def digital(steps, random):
    S = 100.0
    for _ in range(steps):
        S = _stock(S, 0.2, steps, random)
    return 1.0 * (S > 100)


@fast
def merton(steps, random):
    S, wait = 100.0, 2 * random.standard_exponential()
    for _ in range(steps):
        S, wait = _stock(S, 0.2, steps, random), wait - 1 / steps
        while wait < 0:
            S *= np.exp(-0.1 + 0.15 * random.standard_normal())
            wait += 2 * random.standard_exponential()
    return max(S - 100, 0.0)


@fast
def basket(steps, random):
    S, kicks = np.full(50, 100.0), random.standard_normal((steps, 50)) @ LOADINGS.T
    for k in range(steps):
        for i in range(50):
            S[i] += S[i] * (0.03 / steps + kicks[k, i] / np.sqrt(steps))
    return max(S.mean() - 100, 0.0)


@fast
def sample(one, paths, steps, random):
    values = np.empty(paths)
    for path in range(paths):
        values[path] = one(steps, random)
    return values


def allowed_deviation(bias):
    """Of the sampling error, for 19 runs in 20 to be within 1. Both are in tolerances."""

    def excess(deviation):
        return 0.95 - np.diff(stats.norm.cdf([-1, 1], bias, deviation))[0]

    return optimize.brentq(excess, 1e-6, 1) if abs(bias) < 0.99 else 1e-6


def told(bias_at, cost_of, fewest=1):
    """The steps, and the time, of the quickest run within the tolerance."""
    plans = np.unique(np.geomspace(fewest, 2**20, 200).astype(int))
    return min((cost_of(n, allowed_deviation(bias_at(n))), n) for n in plans)[::-1]


def euler_bias(problem, rtol, steps):
    """In tolerances. It falls as the step does, from where Sobol points measure it."""
    found = problem.expect(scheme="euler", dt=problem.end / steps, paths=2**20, seed=1)
    return (found.value[-1].item() / problem.exact - 1) / rtol * steps


def with_numba(problem, loop, rtol, bias):
    values = sample(loop, 10**5, 32, RANDOM)
    spread = values.std() / problem.exact / rtol
    steps, _ = told(lambda n: bias / n, lambda n, deviation: n / deviation**2)
    timed = max(10**7 // (steps * np.size(problem.y0)), 1000)
    each = seconds(lambda: sample(loop, timed, steps, RANDOM), repeats=3) / timed
    return steps, each * (spread / allowed_deviation(bias / steps)) ** 2


def bridge(steps):
    """The matrix from normal numbers to increments, coarsest first, for a power of two."""
    rows = [np.ones(steps)]
    for parts in 2 ** np.arange(int(math.log2(steps))):
        rows.extend(np.kron(np.eye(parts), np.repeat([1, -1], steps // parts // 2)))
    return np.array(rows) / np.linalg.norm(rows, axis=1, keepdims=True)


def sobol_values(name, steps, points, seed):
    noises, dt = 2 if name == "heston" else 1, (2 if name == "double_well" else 1) / steps
    uniform = stats.qmc.Sobol(steps * noises, seed=seed).random(points).T + 2.0**-31
    normals = special.ndtri(uniform).reshape(steps, -1)
    dW = (bridge(steps).T * dt**0.5 @ normals).reshape(steps, noises, points)
    if name == "asian":
        S = 100 * np.cumprod(1 + 0.05 * dt + 0.2 * dW[:, 0], axis=0)
        return np.maximum((50 + S.sum(axis=0) - S[-1] / 2) / steps - 100, 0)
    S, v, x = 100.0, 0.04, 1.0
    for a, *others in dW:
        if others:
            seen = np.maximum(v, 0)
            S = S + S * np.sqrt(seen) * a
            v = v + 2 * (0.09 - seen) * dt + np.sqrt(seen) * (0.3816 * others[0] - 0.12 * a)
        else:
            x = x + (x - x * x * x) * dt + a
    return np.maximum(S - 100, 0) if name == "heston" else x * x


def with_sobol(name, problem, rtol, bias):
    """One scrambling, since it is told its error. That is taken to fall as points**-0.75."""
    points, times = 4096, []
    for steps in 2 ** math.ceil(math.log2(abs(bias) * 1.1)) * np.array([1, 2]):
        run = partial(sobol_values, name, steps, points)
        spread = np.std([run(k).mean() for k in range(24)], ddof=1) / problem.exact / rtol
        factor = (spread / allowed_deviation(bias / steps)) ** (1 / 0.75)
        times.append(seconds(partial(run, 0), repeats=2) * factor)
    return min(times)


def ours(problem, rtol, seeds):
    """The median over seeds, since the search depends on its luck."""
    problem.expect(rtol=10 * rtol, seed=seeds, workers=1)
    run = partial(problem.expect, rtol=rtol, workers=1, progress=False)
    return np.median([seconds(partial(run, seed=k), repeats=1) for k in range(seeds)])


def race(loop, rtol=1e-3, seeds=9, measured_at=32):
    name, problem = loop.__name__, getattr(known, loop.__name__)()
    if name == "barrier":  # its bridge is not kst's
        mean = np.mean([sample(loop, 10**6, 16, RANDOM).mean() for _ in range(20)])
        bias = (mean / problem.exact - 1) / rtol * 16
    else:
        bias = euler_bias(problem, rtol, measured_at)
    (steps, theirs), time = with_numba(problem, loop, rtol, bias), ours(problem, rtol, seeds)
    second = "–"
    if name in ("heston", "asian", "double_well"):
        second = times_faster(time, with_sobol(name, problem, rtol, bias))
    if name == "heston_at_zero":
        second = f"QE in Numba takes {duration(with_qe(problem, rtol))}"
    row = [f"`{name}`", rtol, duration(time), f"{duration(theirs)}, {steps:,} steps"]
    print(row := [*row, f"**{times_faster(time, theirs)}**", second], flush=True)
    return row, theirs / time


def with_qe(problem, rtol):
    """At 40 steps its bias is too small to count."""
    spread = sample(heston_at_zero, 10**5, 640, RANDOM).std() / problem.exact / rtol
    each = seconds(lambda: quadratic_exponential(10**5, 40, 1 / 8, RANDOM), repeats=3) / 10**5
    return each * (spread / allowed_deviation(0)) ** 2


PEAK = """
import kst
sde = kst.SDE(lambda y, t: -y, lambda y, t: 1)
kst.expect(sde, 0, [0, 1], paths={}, scheme="euler", progress=False)
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3)
"""


def scaling():
    from distributed import Client

    run = partial(known.heston().expect, paths=2**21, dt=1 / 64, scheme="euler", progress=False)
    one, two = seconds(partial(run, workers=1), partial(run, workers=2), repeats=2)
    apart = []
    for processes in 1, 2:
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with Client(n_workers=processes, **options):
            apart.append(seconds(partial(run, chunks="auto"), repeats=2))
    few, many = (in_new_process(PEAK.format(paths))[0] for paths in (10**6, 10**9))
    return [[times_faster(two, one), times_faster(*apart[::-1]), f"{few:.0f} MB", f"{many:.0f} MB"]]


if __name__ == "__main__":
    scaled = scaling()
    with one_core():
        races = [race(loop) for loop in (heston, asian)]
        races.append(race(double_well, measured_at=128))
        races += [race(barrier, seeds=5), race(digital), race(basket, measured_at=4), race(merton)]
        races.append(race(heston_at_zero, 1e-2, seeds=3, measured_at=320))
    rows, gains = zip(*races, strict=True)
    headline("Seven prices", gains[:7])
    header = "mean, rtol, kst, Euler in Numba, kst is faster by, than Sobol points in NumPy"
    others = "two threads, two processes, memory for 10⁶ paths, for 10⁹"
    publish(
        "means",
        table(header.split(", "), rows),
        table(others.split(", "), scaled),
        peers=["numba", "scipy"],
    )
