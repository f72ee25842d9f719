"""Euler's step beside vectorised C, and jumps alone beside Gillespie's method in Numba."""

import ctypes
import os
import statistics
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numba
import numpy as np

import kst
from benchmarks.tools import duration, one_core, publish, seconds, table
from tests import models

warnings.simplefilter("ignore", kst.AccuracyWarning)


def compiled_loops():
    is_narrow = os.environ.get("KST_DISABLE_AVX512")
    target = ["-march=x86-64-v3"] if is_narrow else ["-march=native", "-mprefer-vector-width=512"]
    with tempfile.TemporaryDirectory() as folder:
        source, part, library = Path(__file__).with_suffix(".c"), f"{folder}/a.o", f"{folder}/a.so"
        options = ["-O3", "-ffast-math", "-fPIC", *target]
        subprocess.run(["gcc", *options, "-c", source, "-o", part], check=True)
        # Linked apart, since -ffast-math would flush subnormal numbers in the whole process.
        subprocess.run(["gcc", "-shared", part, "-o", library, "-lmvec", "-lm"], check=True)
        return ctypes.CDLL(library)


def slices(steps, dt):
    rate, surface = models.market_curves()
    times, nodes = dt * np.arange(steps), np.array([0, 1 / 3, 2 / 3, 1])
    levels = 20 + 280 / 59 * (np.arange(59)[:, None] + nodes)
    values = surface.ev(times[:, None, None], levels[None])
    cubics = np.linalg.solve(np.vander(nodes, increasing=True), values[..., None])
    return np.column_stack([cubics.reshape(steps, -1), rate(times)]), []


def all_pairs():
    by_columns = np.pad(models.dense_links(100).T, [(0, 0), (0, 4)])
    return np.append(models.frequencies(100), by_columns), []


def ten_links():
    sources = np.random.default_rng(0).integers(0, 5000, 50_000)
    return np.append(models.frequencies(5000), np.full(50_000, 0.2)), sources


def synapses():
    links = (models.sparse_links(2000) * (0.01 / 0.2)).tocsc()
    return links.data, np.append(links.indptr, links.indices)


def cases():
    """The name, the model, paths, steps, dt, and what the C loop reads."""
    well, nothing = kst.SDE(lambda x, t: x - x**3, lambda x, t: 0.5), ([], [])
    yield "double_well", models.Model(well, 0.1, 10, 0.01), 65_536, 2048, 0.01, nothing
    yield "heston_at_zero", models.heston_at_zero(), 131_072, 512, 5 / 512, nothing
    yield "hodgkin_huxley", models.hodgkin_huxley(), 4096, 4096, 0.01, nothing
    yield "local_volatility", models.local_volatility(), 262_144, 256, 1 / 256, slices(256, 1 / 256)
    for name, model, steps, dt, tables in [
        ("lorenz96", models.lorenz96(), 131_072, 1e-4, nothing),
        ("allen_cahn", models.allen_cahn(), 32_768, 1e-3, nothing),
        ("kuramoto_pairs", models.kuramoto_pairs(), 16_384, 1e-3, all_pairs()),
        ("kuramoto_sparse", models.kuramoto_sparse(), 4096, 1e-3, ten_links()),
        ("neurons", models.neurons(2000), 32_768, 0.005, synapses()),
    ]:
        for paths in 1, 16:
            yield name, model, paths, steps // paths, dt, tables


def beside_c(loop, name, model, paths, steps, dt, tables):
    numbers, links = np.ascontiguousarray(tables[0], float), np.array(tables[1], np.int32)
    y0 = np.ravel(model.y0).astype(float)

    def ours():
        options = {"dt": dt, "scheme": "euler", "paths": paths, "seed": 1, "workers": 1}
        ds = kst.solve(model.sde, model.y0, [0, steps * dt], progress=False, **options)
        return ds.y[:, -1].values

    def theirs():
        y = np.tile(y0, paths) if len(y0) > 4 else np.repeat(y0, paths)
        loop(y.ctypes, paths, steps, ctypes.c_double(dt), numbers.ctypes, links.ctypes)
        return y

    sizes = [f"{np.sqrt(np.mean(call() ** 2)):.3g}" for call in (ours, theirs)]
    a, b = (x / (paths * steps) for x in seconds(ours, theirs, repeats=7))
    return [f"`{name}`", f"{paths:,}", duration(a), duration(b), a / b, " and ".join(sizes)]


def turnover(y):
    return np.array([100.0, y[0]])


@numba.njit(fastmath=True)
def turnover_in_place(y, rates):
    rates[0], rates[1] = 100.0, y[0]


def genes(y):
    """Five in a ring, each repressed by the protein of the one before."""
    messengers, proteins = y[:5], y[5:]
    made = 1 + 20 / (1 + (np.roll(proteins, 1) / 40) ** 2)
    return np.concatenate([made, 0.5 * messengers, 2 * messengers, 0.4 * proteins])


@numba.njit(fastmath=True)
def genes_in_place(y, rates):
    for k in range(5):
        rates[k] = 1 + 20 / (1 + (y[5 + (k + 4) % 5] / 40) ** 2)
        rates[5 + k], rates[10 + k], rates[15 + k] = 0.5 * y[k], 2 * y[k], 0.4 * y[5 + k]


@numba.njit(fastmath=True)
def direct_method(find_rates, changes, y0, end, paths, random):
    ends, rates = np.empty((paths, len(y0))), np.empty(len(changes))
    for path in range(paths):
        y, t = y0.copy(), 0.0
        while True:
            find_rates(y, rates)
            total = rates.sum()
            t += random.standard_exponential() / total
            if t > end:
                break
            k, left = 0, random.random() * total - rates[0]
            while left > 0 and k < len(rates) - 1:
                k += 1
                left -= rates[k]
            for i in range(len(y)):
                y[i] += changes[k, i]
        ends[path] = y
    return ends


def beside_gillespie(rates, in_place, changes, y0, end, paths):
    event = kst.Event(
        "reaction", rate=lambda y, t: rates(y), then=lambda y, t, fired: y + fired @ changes
    )
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 0 * y, noise="diagonal", events=[event])
    ours = partial(kst.solve, sde, y0, [0, end], paths=paths, seed=1, workers=1, progress=False)
    random = np.random.Generator(np.random.SFC64(0))
    theirs = partial(direct_method, in_place, changes, y0, end, paths, random)
    ds, ends = ours(), theirs()
    a, b = (x / int(ds.reaction_count[:, -1].sum()) for x in seconds(ours, theirs, repeats=7))
    means = f"{float(ds.y[:, -1].mean()):.1f} and {ends.mean():.1f}" if paths > 1 else ""
    return [len(changes), f"{paths:,}", duration(a), duration(b), f"{a / b:.2f}", means]


loops, one, none = compiled_loops(), np.eye(5), np.zeros((5, 5))
networks = [
    (turnover, turnover_in_place, np.array([[1.0], [-1.0]]), np.array([100.0])),
    (
        genes,
        genes_in_place,
        np.block([[one, none], [-one, none], [none, one], [none, -one]]),
        np.arange(10.0, 20),
    ),
]
with one_core():
    steps = [beside_c(loops[case[0]], *case) for case in cases()]
    jumps = [beside_gillespie(*x, 3e4 / paths, paths) for x in networks for paths in (1, 4000)]
mean = statistics.geometric_mean(row[4] for row in steps)
steps = [
    [*row[:4], f"{row[4]:.2f}", row[5]]
    for row in [*steps, ["geometric mean", "", "", "", mean, ""]]
]
publish(
    "limit",
    table(["model", "paths", "kst", "C", "kst over C", "size of the end"], steps),
    table(["reactions", "paths", "kst, per jump", "Numba", "kst over Numba", "mean"], jumps),
    peers=["numba"],
)
