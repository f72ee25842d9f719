"""The forward derivative of one compiled step, against differences of `solve` on the same path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kst
from kst.backends.compiled.backend import CompiledBackend
from kst.backends.compiled.clock import clock_arguments, clock_buffers
from kst.backends.compiled.dice import LASTING_KEY
from kst.engine.ir import arrays
from kst.engine.ir.effects import SCRATCH
from kst.engine.ir.graph import substitute, walk
from kst.engine.transform.derivative import Derivative
from kst.engine.transform.evaluation import evaluate
from kst.equation.fields import Fields
from kst.noise.grid import Grid
from kst.run.prepare import prepare

DT, PATHS, WIDTH = 0.25, 6, 1e-5


def drift(y, t):
    return np.array([np.sin(y[1]) - y[0] ** 3, y[0] - 2 * y[1]])


def diffusion(y, t):
    return np.array([[0.5 + 0.2 * np.cos(y[1]), 0.1], [0.2 * y[0], 0.4]])


def near_a_root(y, t):
    return np.sqrt(np.maximum(y, 0))


SMOOTH = kst.SDE(drift, diffusion)
STIFF = kst.SDE(lambda y, t: drift(y, t) - np.array([0, 300]) * y, diffusion)
WALLED = kst.SDE(drift, diffusion, states=["x", "v"], bounds={"x": (0.25, None)})
DOSE = kst.Event("dose", at=[0.1], then=lambda y, t: y + np.array([1.0, 0.0]) * np.cos(y))
CASES = {
    "guarded": (SMOOTH, "guarded-1.5"),
    "guarded, split": (kst.SDE(lambda y, t: 1 - y, near_a_root, noise="diagonal"), "guarded-2.0"),
    "midpoint": (SMOOTH, "midpoint"),
    "stabilized": (STIFF, "stabilized"),
    "wall": (WALLED, "euler"),
    "dated event": (kst.SDE(drift, diffusion, events=[DOSE]), "heun"),
}


class OneStep:
    """The nodes of a job's step, and their values on each of its paths."""

    def __init__(self, sde, y0, **options):
        grid = Grid(np.array([0, DT]))
        self.job = job = prepare(sde, y0, grid, paths=PATHS, seed=3, **options)
        self.schedule = schedule = CompiledBackend(job).schedule
        self.graph, self.y0 = schedule.graph, np.array(y0, float)
        self.y, self.moved = (
            values[schedule.slots[0]] for values in (schedule.before, schedule.after)
        )

    def values(self, roots, known=()):
        return np.array([self._on_path(roots, path, dict(known)) for path in range(PATHS)])

    def _on_path(self, roots, path, known):
        schedule = self.schedule
        for slot, nodes in schedule.before.items():
            known |= dict.fromkeys(nodes, float(slot.start))
        known |= zip(self.y, self.y0.reshape(len(self.y), *self.y[0].shape), strict=True)
        known |= zip(schedule.clock, [0, 0, 0.0], strict=True)
        counters = [x for x in walk(roots, known.__contains__) if x.op == "variable"]
        known |= dict.fromkeys([*counters, self.graph.lane], np.int64(0))
        return np.ravel(evaluate(roots, known, self._given(np.array([path]))))

    def _given(self, paths):
        """What the driver would hand to a kernel of one lane."""
        job, window = self.job, self.schedule.window
        buffers = clock_buffers(job.grid) | job.model.buffers(job.model.start.params, {})
        buffers |= window.filled(job.source, paths, range(1))
        buffers |= {"rows": [0], "paths": paths, "tables": np.concatenate([[], *self.graph.tables])}
        buffers[SCRATCH] = np.zeros(self.graph.scratch)
        arguments = clock_arguments(job.grid, 0) | window.arguments
        arguments |= {"count": 1, "width": 1, "batch": 1, "first": 0}
        arguments |= {"key": job.source.key, LASTING_KEY: job.source.lasting_key}
        return arguments | {name: np.ravel(values) for name, values in buffers.items()}


def solved(sde, y0, **options):
    return kst.solve(sde, y0, [0, DT], dt=DT, paths=PATHS, seed=3, **options).y.values[:, -1]


@pytest.mark.filterwarnings("ignore::kst.AccuracyWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_derivative_by_the_state_agrees_with_differences(name):
    (sde, scheme), y0, direction = CASES[name], np.array([0.3, 0.05]), np.array([1.0, -0.7])
    step = OneStep(sde, y0, scheme=scheme)
    assert any(node.op == "loop" for node in walk(step.moved))
    assert_allclose(step.values(step.moved), solved(sde, y0, scheme=scheme), rtol=1e-9)
    along = Derivative({x: step.graph.constant(d) for x, d in zip(step.y, direction, strict=True)})
    above, below = (solved(sde, y0 + sign * WIDTH * direction, scheme=scheme) for sign in (1, -1))
    found = step.values(list(map(along, step.moved)))
    assert_allclose(found, (above - below) / (2 * WIDTH), rtol=1e-5, atol=1e-7)


def test_a_large_array_parameter_is_one_input_with_a_derivative():
    n, random = 80, np.random.default_rng(0)
    coupling, direction = random.normal(size=(2, n, n)) / n
    sde = kst.SDE(
        lambda y, t, coupling: np.tanh(coupling @ y) - y,
        lambda y, t: np.full(n, 0.3),
        noise="diagonal",
        params={"coupling": coupling},
    )
    y0 = np.linspace(-1, 2, n)
    step = OneStep(sde, y0, scheme="heun", inputs=["coupling"])
    graph = step.graph
    [read] = Fields(step.job.model.code, step.y, graph.zero).parameters("drift")
    assert read.size == n * n

    x = graph.variable(shape=read.shape)
    [moved] = substitute(step.moved, {read: x})
    rate = Derivative({x: arrays.table(graph, direction.reshape(read.shape))})(moved)
    above, below = (
        solved(sde, y0, scheme="heun", params={"coupling": coupling + sign * WIDTH * direction})
        for sign in (1, -1)
    )
    found = step.values([rate], {x: coupling.reshape(read.shape)})
    assert_allclose(found, (above - below) / (2 * WIDTH), rtol=1e-5, atol=1e-9)
