"""What the pilot costs where the given steps are sound: "auto" beside the same scheme by name."""

import itertools
import subprocess
import sys
import time
import warnings

import numpy as np

import kst
from benchmarks.tools import one_core, publish, table

REPEATS = 9


def well(x, t, a):
    return a * x - x**3


def hidden_well(x, t, a):
    try:
        return a * x - x**3
    except KeyError:
        raise


def heston(y, t, a):
    return np.array([0.03 * y[0], 2 * a * (0.09 - y[1])])


def lorenz(y, t, a):
    x, v, z = y
    return np.array([10 * (v - x), x * (28 * a - z) - v, x * v - 8 / 3 * z])


def field(u, t, a):
    return sum(np.roll(u, k, axis) for k in (-1, 1) for axis in (0, 1)) - 4 * u + a * u - u**3


def equation(drift, diffusion, **options):
    return kst.SDE(drift, diffusion, params={"a": 1.0}, **options)


WELL = equation(well, lambda x, t: 0.5)
HESTON = equation(heston, lambda y, t: np.sqrt(y[1]) * np.array([y[0], 0.3]), noise="diagonal")
LORENZ = equation(lorenz, lambda y, t: np.ones(3), noise="diagonal")
SPIKE = kst.Event("spike", when=lambda v, t: 1 - v, then=lambda v, t: 0.0)
NEURON = equation(lambda v, t, a: 1.2 * a - v, lambda v, t: 0.3, events=[SPIKE])
FIELD = equation(field, lambda u, t: 0.1, noise="diagonal", shape=(64, 64))
HIDDEN = equation(hidden_well, lambda x, t: 0.5)
ANY = 1, 100, 10_000
# The equation, its start, the end, the step, and the numbers of paths
CASES = {
    "double well, 1,000 steps": (WELL, 1.0, 10, 0.01, ANY),
    "Heston, 256 steps": (HESTON, [100, 0.09], 1, 1 / 256, ANY),
    "Lorenz, 10,000 steps": (LORENZ, [1, 1, 20], 20, 0.002, ANY),
    "spiking neuron, 2,000 steps": (NEURON, 0.0, 10, 0.005, ANY),
    "one long path, a million steps": (WELL, 1.0, 10_000, 0.01, [1]),
    "one field of 64 × 64, 2,000 steps": (FIELD, 0.1, 10, 0.005, [1]),
    "untraceable, 1,000 steps": (HIDDEN, 1.0, 10, 0.01, [1, 100]),
}
VALUES = (1 + k / 1000 for k in itertools.count())  # so that no choice is remembered


def timed(name, paths, **options):
    sde, y0, end, dt, _ = CASES[name]
    start = time.perf_counter()
    found = kst.solve(
        sde, y0, np.linspace(0, end, 11), dt=dt, paths=paths, params={"a": next(VALUES)}, seed=1,
        workers=1, **options,
    )  # fmt: skip
    return time.perf_counter() - start, found


def first_result(name, paths, options):
    """In a new process, after the imports."""
    code = f"from benchmarks.pilot import timed; print(timed({name!r}, {paths}, **{options})[0])"
    command = [sys.executable, "-W", "ignore", "-c", code]
    return min(float(subprocess.check_output(command)) for _ in range(2))


def row(name, paths):
    seconds, found = timed(name, paths)
    named = {"scheme": found.scheme, "q": found.q}
    repeats = REPEATS if seconds < 2 else 2
    times = [[timed(name, paths, **x)[0] for x in ({}, named)] for _ in range(repeats)]
    auto, by_name = np.min(times, axis=0)
    first = first_result(name, paths, {}) / first_result(name, paths, named)
    steps = "as given" if np.isclose(found.dt, CASES[name][3]) else "shortened"
    ratios = f"{auto / by_name:.2f}", f"{first:.2f}"
    return [name, f"{paths:,}", steps, f"{1e3 * by_name:,.1f}", f"{1e3 * auto:,.1f}", *ratios]


def main():
    warnings.simplefilter("ignore")
    with one_core():
        rows = [row(name, paths) for name, case in CASES.items() for paths in case[-1]]
    heads = ["equation", "paths", "steps", "named, ms", '"auto", ms', "ratio", "first result"]
    publish("pilot", table(heads, rows))


if __name__ == "__main__":
    main()
