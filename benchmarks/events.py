"""Walls and events: their speed beside Numba loops, their orders, and the bias at a root."""

import warnings
from functools import partial

import numba
import numpy as np

import kst
from benchmarks.tools import duration, one_core, publish, seconds, table, times_faster
from tests import models
from tests.standard import slope

warnings.simplefilter("ignore", kst.AccuracyWarning)
fast, RANDOM = numba.njit(fastmath=True), np.random.Generator(np.random.SFC64(0))
STOCK = (lambda S, t: 0.05 * S), (lambda S, t: 0.3 * S)


@fast
def hodgkin_huxley(paths, steps, dt, random):
    gates, total = np.empty(3), 0.0
    for _ in range(paths):
        V, gates[0], gates[1], gates[2] = -65.0, 0.05, 0.6, 0.32
        for _ in range(steps):
            a, b, (m, h, n) = -(V + 40) / 10, -(V + 55) / 10, gates
            up = a / np.expm1(a), 0.07 * np.exp(-(V + 65) / 20), 0.1 * b / np.expm1(b)
            down = (
                4 * np.exp(-(V + 65) / 18),
                1 / (1 + np.exp(-(V + 35) / 10)),
                0.125 * np.exp(-(V + 65) / 80),
            )
            V -= (120 * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.4)) * dt
            for k, channels in enumerate((60.0, 60.0, 18.0)):
                rise, fall = up[k] * (1 - gates[k]) * dt, down[k] * gates[k] * dt
                x = (
                    gates[k]
                    + rise
                    - fall
                    + np.sqrt((rise + fall) / channels) * random.standard_normal()
                )
                gates[k] = 1 - abs(1 - abs(x))
        total += V
    return total


@fast
def bates(paths, steps, dt, random):
    total = 0.0
    for _ in range(paths):
        S, v, wait = 100.0, 0.04, random.standard_exponential()
        for _ in range(steps):
            a, b, seen = random.standard_normal(), random.standard_normal(), max(v, 0.0)
            root = np.sqrt(seen * dt)
            S += S * root * a
            v += 2 * (0.09 - seen) * dt + 0.4 * root * (-0.3 * a + np.sqrt(0.91) * b)
            wait -= dt
            while wait < 0:
                S *= np.exp(-0.1 + 0.15 * random.standard_normal())
                wait += random.standard_exponential()
        total += S
    return total


@fast
def lookback(paths, steps, dt, random):
    total, root = 0.0, np.sqrt(dt)
    for _ in range(paths):
        S = low = 100.0
        for _ in range(steps):
            new = S + S * (0.05 * dt + 0.3 * root * random.standard_normal())
            spread = (new - S) ** 2 + 2 * (0.3 * S) ** 2 * dt * random.standard_exponential()
            S, low = new, min(low, (S + new - np.sqrt(spread)) / 2)
        total += S - low
    return total


@fast
def neurons(starts, targets, paths, steps, dt, random):
    n, size = len(starts) - 1, 0.3 * np.sqrt(dt)
    counts, fired = np.zeros(n), np.empty(n, np.int64)
    for _ in range(paths):
        v = np.linspace(0, 0.9, n)
        for _ in range(steps):
            found = 0
            for i in range(n):
                v[i] += (1.2 - v[i]) * dt + size * random.standard_normal()
                if v[i] >= 1:
                    fired[found], found = i, found + 1
            for i in fired[:found]:
                for k in range(starts[i], starts[i + 1]):
                    v[targets[k]] += 0.01
            for i in fired[:found]:
                v[i], counts[i] = 0.0, counts[i] + 1
    return counts


@numba.njit(fastmath=True, inline="always")
def qe_step(x, v, dt, kappa, theta, xi, rho, random):
    """Andersen's (2008) scheme, for the logarithm of Heston's price and its variance."""
    decay, half = np.exp(-kappa * dt), dt / 2 * (kappa * rho / xi - 0.5)
    mean = theta + (v - theta) * decay
    psi = xi**2 / kappa * (1 - decay) * (v * decay + theta * (1 - decay) / 2) / mean**2
    if psi <= 1.5:
        b2 = 2 / psi - 1 + np.sqrt(2 / psi * (2 / psi - 1))
        new = mean / (1 + b2) * (np.sqrt(b2) + random.standard_normal()) ** 2
    else:
        p, u = (psi - 1) / (psi + 1), random.random()
        new = 0.0 if u <= p else mean / (1 - p) * np.log((1 - p) / (1 - u))
    x += rho / xi * (new - v - kappa * theta * dt) + half * (v + new)
    return x + np.sqrt(dt / 2 * (1 - rho**2) * (v + new)) * random.standard_normal(), new


@fast
def quadratic_exponential(paths, steps, dt, random):
    """The call of `heston_at_zero`."""
    calls = np.empty(paths)
    for path in range(paths):
        x, v = np.log(100), 0.04
        for _ in range(steps):
            x, v = qe_step(x, v, dt, 0.5, 0.04, 1.0, -0.9, random)
        calls[path] = max(np.exp(x) - 100, 0.0)
    return calls


def jump(y, t, rng):
    return y * np.array([np.exp(rng.normal(-0.1, 0.15)), 1])


def race(label, model, loop, paths, **options):
    steps = round(model.end / model.dt)
    pair = seconds(
        lambda: model.solve(scheme="euler", paths=paths, workers=1, **options),
        lambda: loop(paths, steps, model.dt, RANDOM),
    )
    return [label, *(duration(x / paths / steps) for x in pair), times_faster(*pair)]


def speeds():
    stock = models.Model(kst.SDE(*STOCK), 100.0, 1, 0.01)
    low = {"low": kst.Running("min", lambda S, t: S)}
    jumping = models.heston(events=[kst.Event("jump", rate=1, then=jump)])._replace(dt=0.01)
    return [
        race("Hodgkin-Huxley", models.hodgkin_huxley(), hodgkin_huxley, 128),
        race("Bates, one jump a year", jumping, bates, 2**16),
        race("A lookback", stock, lookback, 2**16, observe=low),
        *map(network, (1000, 2000)),
    ]


def network(n):
    links = models.sparse_links(n).tocsc()
    loop = partial(neurons, links.indptr, links.indices)
    return race(f"{n:,} coupled neurons", models.neurons(n), loop, 16)


def at_zero():
    model, paths = models.heston_at_zero(), 4 * 10**5
    for label, scheme in ("the default", "auto"), ("`euler`, with full truncation", "euler"):
        price = float((model.solve(paths=paths, scheme=scheme).y[:, -1, 0] - 100).clip(0).mean())
        yield [
            label,
            f"{price:.2f}",
            duration(seconds(lambda x=scheme: model.solve(paths=8192, scheme=x, workers=1)) / 8192),
        ]
    price = quadratic_exponential(paths, 160, 1 / 32, RANDOM).mean()
    each = seconds(lambda: quadratic_exponential(8192, 160, 1 / 32, RANDOM))
    yield ["Andersen's QE, in Numba", f"{price:.2f}", duration(each / 8192)]


FEATURES = {
    "a reflecting wall": {"bounds": (0, None)},
    "a reset at a level": {
        "events": [kst.Event("e", when=lambda y, t: 1 - y, then=lambda y, t: 0.5)]
    },
    "a stop at a level": {"events": [kst.Event("e", when=lambda y, t: 1 - y, then="stop")]},
    "dates off the grid": {
        "events": [kst.Event("e", at=np.arange(1, 11) / 11, then=lambda y, t: y / 2)]
    },
    "a rate that depends on the state": {
        "events": [kst.Event("e", rate=lambda y, t: 4 * y**2, then=lambda y, t: y / 2)]
    },
}


def orders(label, options):
    """Against a much finer run on the same path."""
    sde = kst.SDE(lambda y, t: 1 - 3 * y, lambda y, t: 0.6 + 0.4 * np.cos(2 * y), **options)
    path = kst.BrownianPath(np.linspace(0, 1, 4097), 1, paths=4000, seed=1)

    def end(steps, **source):
        return kst.solve(
            sde, 0.5, [0, 1], dt=1 / steps, scheme="guarded-2.0", q=2, **source
        ).y.values[:, -1, 0]

    truth, steps = end(4096, brownian=path), (16, 32, 64, 128)
    strong = slope([np.sqrt(np.mean((end(k, brownian=path) - truth) ** 2)) for k in steps], steps)
    return [label, f"{strong:.1f}"]


if __name__ == "__main__":
    with one_core():
        races, prices = speeds(), list(at_zero())
    publish(
        "events",
        table(["model", "kst, per step", "Numba", "kst is faster by"], races),
        table(["`heston_at_zero` at dt = 1/32, exactly 8.757", "call", "per path"], prices),
        table(
            ["`guarded-2.0` with", "strong order"],
            [orders(*x) for x in FEATURES.items()],
        ),
        peers=["numba"],
    )
