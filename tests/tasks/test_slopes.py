"""Exact derivatives of a run, both ways, against narrow differences on the same paths."""

import json
import os

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.interpolate import CubicSpline, RectBivariateSpline
from test_programs import LINE, program

import kst
from kst.engine.ir.effects import add_lanes, store
from kst.engine.ir.graph import Graph, TraceError
from kst.engine.ir.loops import Loop
from kst.engine.target.kernel import Kernel
from kst.engine.trace import trace
from kst.engine.tracing.layout import Form
from kst.engine.transform.forward import pushed_forward
from kst.engine.transform.lowering import lowered
from kst.engine.transform.reverse import TAPE_NEEDED, pulled_back
from kst.engine.transform.tape import CAPACITY, TAPE
from kst.runtime.compiled.slopes import driver
from kst.tasks.derivatives import slopes

pytestmark = [pytest.mark.filterwarnings(x) for x in ("ignore", "error:The .* derivatives by")]

WIDTH = 1e-6


def check(monkeypatch, sde, y0, of, ways=("forward", "reverse"), rtol=2e-5, **options):
    """Along one random direction in all the parameters and the start."""
    options = {"dt": 1 / 8, "paths": 40, "seed": 3, **options}
    times, random, y0 = [0, 0.25, 0.75], np.random.default_rng(0), np.array(y0, float)
    direction = {k: random.normal(size=np.shape(x)) for k, x in {**sde.params, "y0": y0}.items()}

    def moved(width):
        params = {k: x + width * direction[k] for k, x in sde.params.items()}
        return kst.expect(sde, y0 + width * direction["y0"], times, of, params=params, **options)

    expected = ((moved(WIDTH) - moved(-WIDTH)) / (2 * WIDTH)).value.values
    for way in ways:
        monkeypatch.setattr(slopes, "goes_forwards", lambda *args, way=way: way == "forward")
        monkeypatch.setattr("kst.tasks.derivatives.find.FEW_ELEMENTS", 0)
        found = kst.expect(sde, y0, times, of, wrt=list(direction), **options)
        assert set(json.loads(found.derivatives).values()) == {way}
        along = sum(
            found[f"d_{k}"].values.reshape(*expected.shape, -1) @ np.ravel(x)
            for k, x in direction.items()
        )
        assert_allclose(along, expected, rtol=0, atol=rtol * np.nanmax(np.abs(expected)))


def drift(y, t, a):
    return np.array([a * np.sin(y[1]) - y[0] ** 3, y[0] - 2 * y[1] * (1 + t)])


def diffusion(y, t, b):
    return np.array([[b + 0.2 * np.cos(y[1]), 0.1], [0.2 * y[0], 0.4 * b]])


def value(y, t, a):
    return np.array([y[0] * y[1] + a * t, np.sin(y[0])])


def general(**options):
    return kst.SDE(drift, diffusion, params={"a": 0.8, "b": 0.5}, **options)


def diagonal(noise=lambda y, t, b: b * (1 + 0.3 * np.sin(y)), **options):
    return kst.SDE(drift, noise, noise="diagonal", params={"a": 0.8, "b": 0.5}, **options)


def fit_for(name):
    scheme = kst.get_scheme(name)
    if scheme.splits == "momenta":
        return kst.SDE(
            lambda y, t, a: np.array([y[1], -np.sin(a * y[0]) - 0.3 * y[1]]),
            lambda y, t, b: np.array([0, b]), noise="diagonal", params={"a": 0.8, "b": 0.5},
        )  # fmt: skip
    if scheme.needs_additive_noise:
        return diagonal(lambda y, t, b: b * np.array([1, 1 + t]))
    is_general = scheme.order <= 1.5 and not (scheme.needs_diagonal_noise or name == "exponential")
    return general() if is_general else diagonal()


QUICK = "euler heun srk-1.0 midpoint stabilized weak-2.0 baoab splitting-2.0 exponential".split()
SCHEMES = [
    pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
    for name in kst.list_schemes()
    if not name.startswith("sdeint")
]


@pytest.mark.parametrize("name", SCHEMES)
def test_through_each_scheme(name, monkeypatch):
    check(monkeypatch, fit_for(name), [0.3, 0.6], value, scheme=name)


def test_through_a_third_partys_scheme_with_a_memory_and_a_loop(monkeypatch):
    class Iterated(kst.Scheme):
        order, calculus, memory = 0.5, "ito", 1

        def step(self, sde, y, t, dt, noise, last):
            now = sde.drift(y, t)
            base = y + sde.diffusion(y, t) @ noise.dW + np.where(last == last, now - last, 0) * dt
            _, end = sde.loop(
                lambda k, x: k < 3, lambda k, x: (k + 1, base + dt * sde.drift(x, t)), 0.0, y
            )
            return end, now

    check(monkeypatch, general(), [0.3, 0.6], value, scheme=Iterated())


def test_through_steps_that_are_split_on_a_tape_that_starts_too_short(monkeypatch):
    monkeypatch.setattr(driver, "TAPE_NUMBERS", 1)
    sde = kst.SDE(
        lambda y, t, a: a - y, lambda y, t, b: b * np.sqrt(np.maximum(y, 0)),
        params={"a": 1.0, "b": 1.0},
    )  # fmt: skip
    check(monkeypatch, sde, 0.05, lambda y, t: y * y, scheme="guarded-1.5", rtol=1e-4)


def dose(y, t, b):
    return y + np.array([b, 0.0]) * np.cos(y)


def with_running(y, t, a, top, average, fixed, seen):
    return top * y[1] + average**2 + a * fixed + seen


RULES = {
    "wall": (general(states=["x", "v"], bounds={"x": (0.25, None)}, reflection="noise"), value, {}),
    "date": (general(events=[kst.Event("dose", at=[0.1, 0.5], then=dose)]), value, {}),
    "poisson": (
        general(events=[kst.Event("kick", rate=3, then=lambda y, t, rng, b: y + rng.normal(0, b))]),
        value,
        {},
    ),
    "project": (general(project=lambda y, t, b: b * y / np.linalg.norm(y)), value, {}),
    "running": (
        diagonal(),
        with_running,
        {
            "observe": {
                "top": kst.Running("max", lambda y, t: y[0]),
                "average": kst.Running("mean", lambda y, t, b: y[1] * b),
                "fixed": kst.Running("sum", lambda y, t: y[0] ** 2, at=[0.125, 0.3]),
                "seen": lambda y, t, a: a * y[1] ** 2,
            }
        },
    ),
    "barrier": (
        general(),
        lambda y, t, stopped: 0.3 if stopped else y[1] * (1 + t),
        {"stop": lambda y, t, a: a - y[0]},
    ),
    "correlation": (
        diagonal(correlation=lambda a: [[1, a / 2], [a / 2, 1]]),
        value,
        {},
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_through_each_rule(name, monkeypatch):
    sde, of, options = RULES[name]
    check(monkeypatch, sde, [0.3, 0.6], of, scheme="euler", **options)


KNOTS = np.linspace(-2, 2, 6)
CURVES = {
    "table": lambda y, t, v: np.interp(y, KNOTS, (1 - t) * v[int(5 * t)] + t * v[5]),
    "spline": lambda y, t, v: CubicSpline(KNOTS, v[0])(y),
    "surface": lambda y, t, v: RectBivariateSpline(KNOTS, KNOTS, v, kx=1).ev(t, y),
}


@pytest.mark.parametrize("name", CURVES)
def test_through_curves_of_parameters(name, monkeypatch):
    v = 0.5 + 0.1 * np.cos(np.arange(36.0)).reshape(6, 6)
    sde = kst.SDE(lambda y, t: -y, CURVES[name], params={"v": v})
    ways = ["forward", "reverse"][name != "table" :]
    check(monkeypatch, sde, 0.3, lambda y, t: y * y, ways, scheme="euler")


N = 40
RING = sparse.random_array((N, N), density=0.1, random_state=np.random.default_rng(0)).tocsr()
LARGE = {
    "dense": lambda y, t, C: np.tanh(C @ y) - C.T @ y - y,
    "sparse": lambda y, t, C: RING @ (np.sin(y) * C[0]) - y + np.roll(y, 1) * C[1:, 3].max(),
    "fourier": lambda y, t, C: np.fft.irfft(np.fft.rfft(y * y) * (C[0, :21] + 1j * C[1, :21])),
}


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "heun") for name in LARGE),
        *(pytest.param("dense", x, marks=pytest.mark.slow) for x in ("guarded-1.5", "stabilized")),
    ],
)
def test_through_large_arrays(name, scheme, monkeypatch):
    monkeypatch.setattr(driver, "TAPE_NUMBERS", 1)  # so that it takes checkpoints
    C = np.random.default_rng(1).normal(size=(N, N)) / N
    sde = kst.SDE(LARGE[name], lambda y, t: 0.3 + 0.1 * np.sin(y)[:, None], params={"C": C})
    y0 = np.linspace(-1, 2, N)
    check(monkeypatch, sde, y0, lambda y, t: (y**2).mean(), ["reverse"], scheme=scheme)


@pytest.mark.parametrize("way", ["forward", "reverse"])
def test_each_point_of_a_sweep_has_the_derivatives_of_its_own_run(way, monkeypatch):
    monkeypatch.setattr(slopes, "goes_forwards", lambda *args: way == "forward")
    sde = diagonal(correlation=lambda a: [[1, a / 2], [a / 2, 1]])
    options = {"scheme": "euler", "dt": 1 / 8, "paths": 300, "seed": 1, "wrt": ["a", "b", "y0"]}

    def slopes_at(a):
        def of(y, t):
            return y[0] * y[1] + (y[0] > 0.4)

        return kst.expect(sde, [0.3, 0.6], [0, 1], of, params={"a": a}, **options)

    swept, alone = slopes_at(xr.DataArray([0.1, 1.5], dims="a")), slopes_at(1.5)
    xr.testing.assert_allclose(swept.isel(a=1, drop=True), alone)


# Random programs


def both_ways(traced, y, t, direction, weights):
    """The derivative of the weighted result along the direction, from each kind of kernel."""
    found, (state, _), result = [], traced.program.arguments, traced.program.result
    for is_forward in (True, False):
        graph = Graph()
        loop = Loop(graph)  # of one pass, so that the tape is used
        loaded = [graph.load("y", k) for k in state.places(graph)]
        carried = [loop.carry(x, shape=x.shape) for x in loaded]
        values, _ = traced.program.replay(graph, [*carried, graph.load("t", 0)], "numbers")
        for _ in values:
            loop.carry(graph.zero, shape=result.node_shape)
        values = loop.close(1, [*carried, *values])[len(carried) :]
        places, out = result.places(graph), np.zeros(max(len(y), result.size))

        def is_input(node):
            return node.op == "load" and node.value == "y"

        if is_forward:
            _, rates = pushed_forward(
                values, lambda x: {0: x.graph.load("dy", x.args[0])} if is_input(x) else {}
            )
            pairs = zip(places, rates, strict=True)
            done = graph.after(
                *(store("out", graph.as_node(k, "int"), x[0]) for k, x in pairs if x)
            )
        else:
            seeds = {x: graph.load("weights", k) for k, x in zip(places, values, strict=True)}
            done = pulled_back(
                seeds, [], is_input, lambda x, w, token: add_lanes("out", x.args[0], w, token)
            ).done
        Kernel(lowered(done, 1), 1, False)(
            y=y, t=np.array([t]), dy=direction, weights=weights, numbers=traced.numbers, out=out,
            **{TAPE: np.zeros(10**5), CAPACITY: 10**4, TAPE_NEEDED: np.zeros(1)},
        )  # fmt: skip
        other = weights if is_forward else direction
        found.append(out[: len(other)] @ other)
    return found


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("n", "unrolled"), [(4, np.inf), (20, 16)])
def test_random_programs_have_one_derivative_both_ways_and_by_differences(n, unrolled):
    random, compared = np.random.default_rng(n), []
    programs = int(os.environ.get("KST_PROGRAMS", 150)) // 2

    @settings(max_examples=programs)
    @given(st.lists(LINE, min_size=1, max_size=6))
    def check_program(lines):
        f, (y, direction), t = program(lines, n), random.normal(size=(2, n)), random.uniform()
        try:
            traced = trace(f, [{0: y, 1: t}], form=Form(unrolled))
            values = [
                traced.program.result.flatten(f(y + k * WIDTH * direction, t)) for k in (-1, 0, 1)
            ]
        except (TraceError, ArithmeticError, TypeError, ValueError):
            return
        weights = random.normal(size=traced.program.result.size)
        before, after = np.diff(np.array(values) @ weights) / WIDTH
        if np.isfinite(values).all() and np.isclose(before, after, rtol=1e-3, atol=0):
            forward, reverse = both_ways(traced, y, t, direction, weights)
            assert_allclose(reverse, forward, rtol=1e-9)
            assert_allclose(forward, (before + after) / 2, rtol=1e-4)
            compared.append(lines)

    check_program()
    assert len(compared) > programs / 4
