"""The schemes that use an equation's structure, beside the specialist's loop for each.

kst's whole warm call is timed, search included. A peer is told its best steps and paths.
"""

import sys
from functools import partial

import numba
import numpy as np
from scipy.special import exprel

import kst
from benchmarks import means, small_peers
from benchmarks.events import RANDOM, quadratic_exponential
from benchmarks.means import allowed_deviation, sample, told
from benchmarks.models import least_work
from benchmarks.tools import duration, one_core, publish, seconds, table, times_faster
from tests import models

HESTON, BERGOMI = 8.756897, 6.64
WEIGHTS, RATES = models.rough_factors()


def our_mean(model, of, seeds, **tolerance):
    """The median over seeds, since the search depends on its luck."""
    run = partial(kst.expect, model.sde, model.y0, [0, model.end], of, workers=1, progress=False)
    found = run(seed=seeds, **tolerance)
    times = [seconds(partial(run, seed=k, **tolerance), repeats=1) for k in range(seeds)]
    return found.scheme, np.median(times)


def told_its_best(values, truth, allowed, counts, paths):
    """For a loop `values(paths, steps)`, whose bias is a power through those at two counts."""
    found = [values(paths, steps) for steps in counts]
    biases = [abs(x.mean() - truth) / allowed for x in found]
    order = np.log(biases[0] / biases[1]) / np.log(counts[1] / counts[0])

    def bias_at(steps):
        return biases[1] * (counts[1] / steps) ** order

    steps, _ = told(bias_at, lambda n, deviation: n / deviation**2, counts[0])
    timed = 10**7 // steps
    each = seconds(lambda: values(timed, steps), repeats=3) / timed
    return steps, each * (found[1].std() / allowed / allowed_deviation(bias_at(steps))) ** 2


def call(y, t):
    return np.maximum(y[0] - 100, 0)


def heston_against_euler():
    def values(paths, steps):
        return sample(means.heston_at_zero, paths, steps, RANDOM)

    steps, theirs = told_its_best(values, HESTON, 0.01 * HESTON, (80, 320), 10**6)
    ours = our_mean(models.heston_at_zero(), call, 9, rtol=0.01)
    return "`heston_at_zero`, the call to 1%", *ours, f"Euler in Numba, {steps:,}", theirs


def heston_against_qe():
    def values(paths, steps):
        return quadratic_exponential(paths, steps, 5 / steps, RANDOM)

    steps, theirs = told_its_best(values, HESTON, 0.002 * HESTON, (10, 20), 10**7)
    ours = our_mean(models.heston_at_zero(), call, 3, rtol=0.002)
    return "the same to 0.2%", *ours, f"QE in Numba, {steps:,}", theirs


def against_euler(name, label, state, first, paths):
    def of(y, t):
        return y[state]

    model = getattr(models, name)()
    steps, deviation = least_work(model, of, "euler", first, paths)
    values = model.solve(scheme="euler", dt=model.end / steps, paths=4096).y[:, -1, state]
    needed = float(values.std() / (0.01 * values.mean() * deviation)) ** 2
    _, loop = small_peers.loops(name, model._replace(dt=model.end / steps), 1000)
    theirs, ours = seconds(loop, repeats=3) / 1000 * needed, our_mean(model, of, 5, rtol=0.01)
    return f"`{name}`, {label} to 1%", *ours, f"Euler in Numba, {steps:,}", theirs


@numba.njit(fastmath=True)
def _exponential_euler(paths, decays, gains, spreads, random):
    dt, values = 1 / len(spreads), np.empty(paths)
    for path in range(paths):
        log_price, total, factors = 0.0, 0.0, np.zeros(10)
        for spread in spreads:
            root = 0.2 * np.exp(0.5 * total - 0.25 * spread)
            a, b = np.sqrt(dt) * random.standard_normal(), np.sqrt(dt) * random.standard_normal()
            log_price += root * (np.sqrt(0.19) * b - 0.9 * a - 0.5 * root * dt)
            total = 0.0
            for k in range(10):
                factors[k] = decays[k] * factors[k] + gains[k] * a
                total += WEIGHTS[k] * factors[k]
        values[path] = max(100 * np.exp(log_price) - 100, 0.0)
    return values


def rough_bergomi():
    def values(paths, steps):
        both, times = RATES[:, None] + RATES, np.arange(steps)[:, None, None] / steps
        spreads = -np.expm1(-both * times) / both @ WEIGHTS @ WEIGHTS
        decays, gains = np.exp(-RATES / steps), exprel(-RATES / steps)
        return _exponential_euler(paths, decays, gains, spreads, RANDOM)

    steps, theirs = told_its_best(values, BERGOMI, 0.05, (256, 1024), 5 * 10**5)
    ours = our_mean(models.rough_bergomi(), lambda y, t: call(100 * np.exp(y), t), 3, atol=0.05)
    peer = f"exponential Euler in Numba, {steps:,}"
    return "`rough_bergomi`, the call to 0.05", *ours, peer, theirs


@numba.njit(fastmath=True)
def _baoab(particles, steps, dt, random):
    x, p = np.full(particles, -1.0), np.zeros(particles)
    decay = np.exp(-0.01 * dt)
    noise, force = np.sqrt(0.25 * (1 - decay**2)), x - x**3 - 0.1
    for _ in range(steps):
        for k in range(particles):
            before = p[k] + dt / 2 * force[k]
            after = decay * before + noise * random.standard_normal()
            x[k] += dt / 2 * (before + after)
            force[k] = x[k] - x[k] ** 3 - 0.1
            p[k] = after + dt / 2 * force[k]
    return x


def side_by_side(job, ours, peer, theirs):
    scheme, _ = ours().scheme, theirs()
    our_time, their_time = seconds(ours, theirs, repeats=3)
    return job, scheme, our_time, peer, their_time


def langevin(particles, paths):
    model = models.langevin(particles)
    ours = partial(model.solve, paths=paths, workers=1, progress=False)
    theirs = partial(_baoab, 64, round(model.end / model.dt), model.dt, RANDOM)
    job = "`langevin`, 64 particles as " + ("paths" if paths > 1 else "one state")
    return side_by_side(job, ours, "BAOAB in Numba", theirs)


def _cox_matthews(model, paths, n=128, length=32 * np.pi):
    k, dt = 2 * np.pi * np.fft.rfftfreq(n, length / n), model.dt
    x = (k**2 - k**4) * dt - 1e-7
    decay, first, second = np.exp(x), dt * exprel(x), dt * (exprel(x) - 1) / x
    spectrum = np.fft.rfft(model.sde.correlation).real.clip(0)
    noise = 0.1 * np.sqrt(n / 2 * dt * spectrum * exprel(2 * x))
    modes, slope = np.tile(np.fft.rfft(model.y0), (paths, 1)), -0.5j * k
    for _ in range(round(model.end / dt)):
        rest = slope * np.fft.rfft(np.fft.irfft(modes) ** 2)
        kick = noise * RANDOM.standard_normal((paths, n + 2)).view(complex)
        guess = decay * modes + first * rest + kick
        modes = guess + second * (slope * np.fft.rfft(np.fft.irfft(guess) ** 2) - rest)
    return np.fft.irfft(modes)


def kuramoto_sivashinsky(paths):
    model = models.kuramoto_sivashinsky()
    ours = partial(model.solve, paths=paths, workers=1, progress=False)
    job = f"`kuramoto_sivashinsky`, {paths} path{'s' * (paths > 1)}"
    return side_by_side(job, ours, "two stages in NumPy", partial(_cox_matthews, model, paths))


RACES = [
    heston_against_euler,
    heston_against_qe,
    partial(against_euler, "epidemic", "the recovered", 2, 200, 2**16),
    partial(against_euler, "hodgkin_huxley", "the voltage", 0, 4000, 2**12),
    rough_bergomi,
    partial(langevin, 1, 64),
    partial(langevin, 64, 1),
    partial(kuramoto_sivashinsky, 1),
    partial(kuramoto_sivashinsky, 16),
]


def row(race):
    job, scheme, ours, peer, theirs = race()
    cells = [
        job,
        scheme,
        duration(ours),
        peer,
        duration(theirs),
        f"**{times_faster(ours, theirs)}**",
    ]
    print(cells, flush=True)
    return cells


if __name__ == "__main__":
    with one_core():
        rows = [row(race) for k, race in enumerate(RACES) if str(k) in sys.argv or not sys.argv[1:]]
    if not sys.argv[1:]:
        header = "job; kst chose; the call; peer, steps; its time; faster by"
        publish("structure", table(header.split("; "), rows), peers=["numba"])
