"""Euler steps on large systems and markets, beside NumPy, Numba and diffrax."""

import tracemalloc
import warnings
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import kst
from benchmarks import large_peers
from benchmarks.tools import (
    duration,
    in_new_process,
    one_core,
    publish,
    seconds,
    table,
    times_faster,
)
from tests import models
from tests.standard import untraceable

warnings.simplefilter("ignore", kst.AccuracyWarning)
jax.config.update("jax_enable_x64", True)
PATHS = {
    "hopf_brain": 512,
    "particles": 256,
    "cavity": 1024,
    "basket": 2**14,
    "local_volatility": 2**15,
}
FIRST_RESULT = """
import time, kst
from tests import models
model = models.{}
start = time.perf_counter()
model.solve(paths=8, workers=1)
print(time.perf_counter() - start)
"""
SET_UP = FIRST_RESULT.replace("model.solve(", "model._replace(end=2 * model.dt).solve(").replace(
    "paths=8", "paths=1"
)


def loops(name, model, paths):
    """The NumPy loop and the Numba loop."""
    move, compiled = getattr(large_peers, name)()
    steps, random = round(model.end / model.dt), np.random.Generator(np.random.SFC64(0))
    noises = (1,) if name == "cavity" else np.shape(model.y0)
    with_numpy = large_peers.numpy_loop(move, model.y0, noises, model.dt, steps, paths)
    if isinstance(compiled, tuple):
        return with_numpy, large_peers.numba_loop(*compiled, model.y0, model.dt, steps, paths)
    compiled(model.y0, model.dt, 2, 1, random)
    return with_numpy, lambda: compiled(model.y0, model.dt, steps, paths, random)


def with_diffrax(make, paths):
    """The same functions, with JAX in NumPy's place. Returns a call that compiles at first."""
    links = mock.patch.object(
        models, "sparse_links", lambda n, f=models.sparse_links: BCOO.from_scipy_sparse(f(n))
    )
    with links:
        model = make()
    sde, y0 = model.sde, jnp.array(model.y0)
    shape = y0.shape if sde.noise == "diagonal" else (1,)
    mix = None if sde.correlation is None else np.linalg.cholesky(sde.correlation)

    class Noise(diffrax.ControlTerm):
        def prod(self, g, dW):
            return (g[..., 0] if shape == (1,) else g) * (dW if mix is None else mix @ dW)

    def end(key):
        path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(shape, jnp.float64), key)
        noise = Noise(
            lambda t, y, _: sde.diffusion(y, t) + 0 * (y[..., None] if shape == (1,) else y), path
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: sde.drift(y, t)), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, model.end, model.dt, y0, **options
        ).ys

    run, keys = jax.jit(jax.vmap(end)), jax.random.split(jax.random.key(0), paths)

    def call():
        with mock.patch.object(models, "np", jnp), warnings.catch_warnings(action="ignore"):
            run(keys).block_until_ready()

    return call


def many_paths(make):
    name, model = make.__name__, make()
    paths = PATHS.get(name, 64)
    ours, *peers = seconds(
        lambda: model.solve(scheme="euler", paths=paths, workers=1),
        *loops(name, model, paths),
        repeats=4,
    )
    each = [duration(x * model.dt / model.end / paths) for x in (ours, *peers)]
    theirs = ["cannot", ""]
    if make is not models.local_volatility:
        first = seconds(with_diffrax(make, 8), repeats=1)
        warm = seconds(with_diffrax(make, paths), repeats=2)
        theirs = [duration(warm * model.dt / model.end / paths), duration(first)]
    [ours_first] = in_new_process(FIRST_RESULT.format(f"{name}()"))
    return [
        name,
        f"{paths:,}",
        *each,
        f"**{min(peers) / ours:.1f}×**",
        theirs[0],
        duration(ours_first),
        theirs[1],
    ], min(peers) / ours


def one_path(make):
    model = make()._replace(end=2000 * make().dt)
    pair = seconds(
        lambda: model.solve(scheme="euler", workers=1), loops(make.__name__, model, 1)[0]
    )
    return [
        f"One path of {make.__name__}, 2,000 steps, against the NumPy loop",
        times_faster(*pair),
    ]


def vectorized():
    model, (move, _) = models.lorenz96(100), large_peers.lorenz96()
    drift = untraceable(
        lambda x, t: (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8
    )
    hidden = model._replace(
        sde=kst.SDE(drift, model.sde.diffusion, noise="diagonal", vectorized=True)
    )
    peer = large_peers.numpy_loop(move, model.y0, (100,), model.dt, 100, 1024)
    pair = seconds(lambda: hidden.solve(scheme="euler", paths=1024), peer)
    return [
        "An untraceable lorenz96(100) with `vectorized=True`, against the NumPy loop",
        times_faster(*pair),
    ]


def set_up(name):
    small, large = (
        min(in_new_process(SET_UP.format(f"{name}({n})"))[0] for _ in range(3))
        for n in (400, 100_000)
    )
    return [
        f"Set-up of {name}, n = 100,000 over n = 400",
        f"{large / small:.1f} ({duration(large)})",
    ]


def growth(make, n):
    costs = []
    for model in make(n), make(10 * n):
        spent = seconds(
            lambda model=model: model.solve(scheme="euler", paths=8, workers=1), repeats=3
        )
        tracemalloc.start()
        model.solve(scheme="euler", paths=8, workers=1)
        costs.append([spent, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    ratios = np.divide(*costs[::-1])
    return [
        f"{make.__name__}, n = {10 * n:,} over n = {n:,}: time, and memory",
        f"{ratios[0]:.1f} and {ratios[1]:.1f}",
    ]


if __name__ == "__main__":
    with one_core():
        rows, ratios = zip(
            *map(many_paths, [*models.LARGE, models.local_volatility, models.basket]), strict=True
        )
        mean = np.exp(np.log(ratios[: len(models.LARGE)]).mean())
        others = [
            ["The first eight rows, in the geometric mean", f"{mean:.1f}×"],
            *map(one_path, [models.lorenz96, models.allen_cahn, models.kuramoto_sparse]),
            vectorized(),
            *map(set_up, ["lorenz96", "kuramoto_sparse"]),
            growth(models.lorenz96, 10_000),
            growth(models.kuramoto_sparse, 5000),
        ]
    header = (
        "model | paths | kst | NumPy | Numba | faster by | diffrax | first result | diffrax's first"
    )
    publish(
        "large",
        table(header.split(" | "), rows),
        table(["measure", "result"], others),
        peers=["numba", "diffrax"],
    )
