"""Stiff equations: the time to an accuracy, beside explicit schemes, diffrax and Numba."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np

import kst
from benchmarks.search import errors_down_to, steps_for
from benchmarks.tools import duration, one_core, publish, seconds, table, times_faster
from tests import models

warnings.simplefilter("ignore", kst.AccuracyWarning)
jax.config.update("jax_enable_x64", True)
RANDOM = np.random.Generator(np.random.SFC64(0))
PATH = kst.BrownianPath(np.linspace(0, 1, 2**15 + 1), 1, paths=256, seed=1)


def quickest(model, schemes, first, truth):
    """The time for one path to get the slow state to 1e-4, and the method."""
    offers = []
    for scheme in schemes:

        def error(steps, scheme=scheme):
            end = model.solve(scheme=scheme, dt=1 / steps, q=2, seed=None, brownian=PATH).y[
                :, -1, 0
            ]
            return float(((end - truth) ** 2).mean(skipna=False)) ** 0.5

        errors = errors_down_to(1e-4, error, first, 8 * first)
        steps = steps_for(1e-4, errors)
        paths = 2**22 // steps
        spent = seconds(
            lambda x=scheme, k=steps, p=paths: model.solve(
                scheme=x, dt=1 / k, q=2, paths=p, workers=1
            )
        )
        offers.append((spent / paths, f"`{scheme}`, {steps:,} steps"))
    return min(offers)


def with_diffrax(solver, steps, paths=1024):
    def drift(t, y, args):
        return jnp.array([jnp.sin(2 * y[0]) - y[1], 2000 * (y[0] ** 2 - y[1])])

    def end(key):
        path = diffrax.UnsafeBrownianPath((1,), key)
        noise = diffrax.ControlTerm(lambda t, y, _: jnp.array([[0.3 * jnp.cos(y[0])], [0.0]]), path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(terms, solver, 0.0, 1.0, 1 / steps, jnp.ones(2), **options).ys

    run, keys = jax.jit(jax.vmap(end)), jax.random.split(jax.random.key(0), paths)
    return seconds(lambda: run(keys).block_until_ready()) / paths


def slow_and_fast():
    def best(rate):
        model = models.slow_and_fast(rate)
        truth = model.solve(scheme="implicit-2.0", dt=2.0**-13, q=2, seed=None, brownian=PATH).y[
            :, -1, 0
        ]
        return model, truth, quickest(model, ["implicit-1.5", "implicit-2.0"], 8, truth)

    (model, truth, (ours, method)), (*_, (stiffer, other)) = best(2000.0), best(2e6)
    explicit, peer = quickest(model, ["heun", "srk-1.0", "sri-1.5", "taylor-1.5"], 1024, truth)
    bound = with_diffrax(diffrax.Euler(), 1001)
    label = "`slow_and_fast`, the slow state to 1e-4"
    yield [label, method, duration(ours), peer, times_faster(ours, explicit)]
    yield [
        "the same",
        "",
        "",
        "diffrax's cheapest stable run: Euler, 1,001 steps",
        times_faster(ours, bound),
    ]
    yield [
        "the same, with `rate=2e6`",
        other,
        duration(stiffer),
        "kst at `rate=2000`",
        times_faster(stiffer, ours),
    ]


@numba.njit(fastmath=True)
def dimers(paths, steps, random):
    ends, dt = np.empty(paths), 0.2 / steps
    for path in range(paths):
        a, b = 400.0, 798.0
        for _ in range(steps):
            decay, bind, split, loss = a * dt, 5 * a * (a - 1) * dt, 1000 * b * dt, 0.1 * b * dt
            net = bind - split + np.sqrt(bind + split) * random.standard_normal()
            a -= decay + np.sqrt(decay) * random.standard_normal() + 2 * net
            b += net - loss - np.sqrt(loss) * random.standard_normal()
        ends[path] = a
    return ends


def dimerisation():
    def is_right(ends):
        return abs(ends.mean() / 387.1 - 1) < 0.005 and abs(ends.var() / 346 - 1) < 0.05

    model = models.dimerisation()

    def ours(steps, paths):
        return model.solve(scheme="midpoint", dt=0.2 / steps, paths=paths, workers=1).y.values[
            :, -1, 0
        ]

    few = next(k for k in (25, 50, 100, 200, 400) if is_right(ours(k, 40_000)))
    many = next(k for k in range(4000, 40_000, 2000) if is_right(dimers(20_000, k, RANDOM)))
    pair = seconds(lambda: ours(few, 2048), lambda: dimers(2048, many, RANDOM))
    label = "`dimerisation`, mean to 0.5% and variance to 5%"
    return [
        label,
        f"`midpoint`, {few} steps",
        duration(pair[0] / 2048),
        f"Numba Euler, {many:,} steps",
        times_faster(*pair),
    ]


def field():
    """The mean square is known, since the field stays in the linear range."""
    model, waves = models.allen_cahn(256), 2 - 2 * np.cos(2 * np.pi * np.arange(256) / 256)
    rates = 12.8**2 * np.add.outer(waves, waves) - 1
    exact, found = np.mean(0.01 * -np.expm1(-2 * rates) / (2 * rates)), []
    for scheme, first in ("stabilized", 100), ("euler", 2000):
        for steps in (round(first * 2 ** (k / 2)) for k in range(12)):
            ends = []
            spent = seconds(
                lambda x=scheme, k=steps, ends=ends: ends.append(
                    model.solve(scheme=x, dt=1 / k, paths=8, workers=1).y[:, -1]
                ),
                repeats=1,
            )
            if abs((ends[0] ** 2).mean() / exact - 1) < 0.05:
                break
        found.append((f"`{scheme}`, {steps:,} steps", spent / 8))
    (method, ours), (peer, theirs) = found
    return [
        "`allen_cahn(256)`, mean square to 5%",
        method,
        duration(ours),
        peer,
        times_faster(ours, theirs),
    ]


if __name__ == "__main__":
    with one_core():
        rows = [*slow_and_fast(), dimerisation(), field()]
    publish(
        "stiff",
        table(["work", "kst", "per path", "peer", "faster by"], rows),
        peers=["numba", "diffrax"],
    )
