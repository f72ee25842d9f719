"""Euler steps on large systems and markets, beside NumPy, Numba and diffrax."""

import tracemalloc
import warnings

import numpy as np

import kst
from benchmarks import large_peers
from benchmarks.diffrax_models import Peer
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


def many_paths(make):
    name, model = make.__name__, make()
    paths = PATHS.get(name, 64)
    ours, *peers = seconds(
        lambda: model.solve(scheme="euler", paths=paths, workers=1),
        *large_peers.loops(name, model, paths),
        repeats=4,
    )
    each = [duration(x * model.dt / model.end / paths) for x in (ours, *peers)]
    theirs = ["cannot", ""]
    if make is not models.local_volatility:
        steps = round(model.end / model.dt)
        first = seconds(Peer(make).seeded("Euler", 8, steps), repeats=1)
        warm = seconds(Peer(make).seeded("Euler", paths, steps), repeats=2)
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
        lambda: model.solve(scheme="euler", workers=1),
        large_peers.loops(make.__name__, model, 1)[0],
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
