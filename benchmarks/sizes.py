"""Compile time and the cost of a step, against the numbers of states and noises."""

import warnings

import numpy as np

import kst
from benchmarks.tools import duration, one_core, publish, seconds, table
from kst.job.outputs import Outputs
from kst.noise.grid import Grid
from kst.run.choice import choose
from kst.run.prepare import prepare

warnings.simplefilter("ignore", kst.AccuracyWarning)


def lorenz96(n):
    def drift(y, t):
        return (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8

    return kst.SDE(drift, lambda y, t: 0.1 * y, noise="diagonal"), np.cos(np.arange(n))


def dense(n, m):
    random = np.random.default_rng(0)
    A, B = random.normal(size=(n, n)) / n, random.normal(size=(n, m, n)) / n
    return kst.SDE(lambda y, t: np.tanh(A @ y) - y, lambda y, t: np.sin(B @ y + 1) / m), np.ones(n)


def row(label, equation, scheme="auto"):
    grid = Grid([0, 0.1], 0.1 / 32)
    first = seconds(
        lambda: kst.solve(*equation, grid.times, dt=grid.dt, scheme=scheme, paths=2), repeats=1
    )
    backend = choose(prepare(*equation, grid, scheme=scheme, paths=2**20)).backend
    out = Outputs.empty(backend.job.slots, 256 if backend.name == "compiled" else 4, 2)
    each = seconds(lambda: backend.run(out), repeats=4) / (32 * len(out.y))
    chosen = backend.job.method.scheme_choice + ("" if scheme == "auto" else ", by name")
    return [label, chosen, backend.name, duration(first), duration(each)]


with one_core():
    rows = [
        row("Lorenz-96, n = m = 40", lorenz96(40), "taylor-1.5"),
        row("dense, n = m = 3", dense(3, 3), "taylor-2.5"),
    ]
    rows += [row(f"Lorenz-96, n = m = {n:,}", lorenz96(n)) for n in (5, 20, 40, 1000)]
    shapes = [
        (2, 2),
        (3, 3),
        (5, 2),
        (5, 5),
        (10, 2),
        (10, 10),
        (30, 2),
        (30, 30),
        (100, 2),
        (1000, 2),
    ]
    rows += [row(f"dense, n = {n:,}, m = {m}", dense(n, m)) for n, m in shapes]
publish(
    "sizes", table(["equation", "scheme", "backend", "first result", "per path and step"], rows)
)
