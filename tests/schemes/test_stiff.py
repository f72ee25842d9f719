"""Stiff schemes, and the members of the plugin interface that they use."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kst
import models
from kst_classic import Euler
from standard import EQUATIONS, STEPS, slope, trial, untraceable

damps_fast_noise = pytest.mark.filterwarnings("ignore:.*times its true variance")
STIFF = ["implicit-1.0", "implicit-1.5", "implicit-2.0", "midpoint", "stabilized"]


@pytest.mark.parametrize("order", [1.0, 1.5, 2.0, 2.5])
@pytest.mark.parametrize("name", ["scalar", "double_well"])
@pytest.mark.slow
def test_implicit_schemes_reach_their_order(name, order):
    assert slope([trial(name).error(k, scheme=f"implicit-{order}") for k in STEPS]) > order - 0.3


def test_a_linear_step_is_the_pade_approximant():
    sde, z = kst.SDE(lambda y, t: -7 * y, lambda y, t: 0.0), -7.0
    ends = [
        kst.solve(sde, 1.0, [0, 1], scheme=x).y[0, -1, 0]
        for x in ("implicit-1.0", "implicit-2.0", "midpoint")
    ]
    assert_allclose(
        ends, [1 / (1 - z), (1 + z / 3) / (1 - 2 * z / 3 + z**2 / 6), (2 + z) / (2 - z)]
    )


@pytest.mark.parametrize(
    ("scheme", "error"), [("implicit-1.0", 4e-3), ("implicit-1.5", 2e-4), ("implicit-2.0", 1e-4)]
)
def test_the_slow_state_beside_a_fast_one(scheme, error):
    path = kst.BrownianPath(np.linspace(0, 1, 2**14 + 1), 1, paths=64, seed=1)
    ours, truth = (
        models.slow_and_fast().solve(scheme=x, dt=dt, seed=None, brownian=path, q=4).y[:, -1, 0]
        for x, dt in [(scheme, 1 / 32), ("taylor-1.5", 2.0**-14)]
    )
    assert ((ours - truth) ** 2).mean() ** 0.5 < error


def test_midpoint_keeps_a_fast_variance_and_a_sphere():
    end = models.dimerisation().solve(scheme="midpoint", paths=20_000).y[:, -1, 0]
    assert abs(end.mean() / 387.1 - 1) < 0.005 and abs(end.var() / 346 - 1) < 0.05
    spins = models.spin(project=None).solve(scheme="midpoint", paths=16).y[:, -1]
    assert_allclose((spins**2).sum("state"), 1, rtol=1e-10)


@damps_fast_noise
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("scheme", ["implicit-1.0", "midpoint", "stabilized"])
def test_functions_that_cannot_be_traced(scheme, vectorized):
    def drift(y, t):
        return np.array([np.sin(y[1]), 300 * (y[0] - y[1])])

    diffusion = EQUATIONS["two_noise"].sde().diffusion
    hidden = kst.SDE(untraceable(drift), untraceable(diffusion), vectorized=vectorized)
    options = {"y0": [1, 0], "times": [0, 0.5], "dt": 0.05, "scheme": scheme, "paths": 3, "seed": 1}
    found = kst.solve(hidden, **options)
    assert found.backend == ("batched" if vectorized else "python")
    assert_allclose(
        found.y, kst.solve(kst.SDE(drift, diffusion), backend="compiled", **options).y, 1e-6
    )


@damps_fast_noise
@pytest.mark.parametrize("scheme", STIFF)
def test_units_lanes_and_complex_states_change_nothing(scheme):
    def run(unit, paths=9, **options):
        sde = kst.SDE(lambda z, t: (1j - 200 * abs(z / unit) ** 2) * z, lambda z, t: 0.1 * unit)
        return (
            kst.solve(
                sde, unit + 0j, [0, 1], dt=0.02, scheme=scheme, paths=paths, seed=1, **options
            ).y
            / unit
        )

    usual = run(1.0, backend="compiled")
    assert_allclose([run(2.0**-100), run(2.0**100)], [usual] * 2, rtol=1e-9)
    assert_array_equal(run(1.0, paths=1), usual[:1])
    assert_allclose(run(1.0, paths=2, backend="python"), usual[:2], rtol=1e-7)


def test_a_step_without_a_root_is_split_or_fails():
    sde = kst.SDE(lambda y, t: y**2, lambda y, t: 0.0)
    with pytest.warns(kst.AccuracyWarning, match="Newton's method did not converge"):
        result = kst.solve(sde, [[1.0], [9.0]], [0, 0.3], scheme="implicit-1.0")
    half = (1 - np.sqrt(1 - 0.6)) / 0.3
    assert_allclose(result.y[:, -1, 0], [(1 - np.sqrt(1 - 0.6 * half)) / 0.3, np.nan])


@pytest.mark.parametrize("scheme", ["implicit-2.0", "midpoint"])
def test_a_large_dense_solve_is_refused(scheme):
    with pytest.raises(ValueError, match="stabilized"):
        models.lorenz96(100).solve(scheme=scheme)


@damps_fast_noise
def test_stabilized_takes_long_steps_on_a_field():
    model = models.allen_cahn(32, width=0.4)
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(32) / 32)
    rates = 12.8**2 * np.add.outer(waves, waves) - 1  # it stays in the linear range
    exact = np.sum((0.01 * -np.expm1(-2 * rates) / (2 * rates)).flat[1:]) / 32**2
    end = model.solve(scheme="stabilized", dt=0.002, paths=100).y[:, -1]
    assert abs(end.var(["state_0", "state_1"]).mean() / exact - 1) < 0.1
    assert abs(model.solve(scheme="stabilized", dt=0.25).y).max() < 0.05


def rod(n):
    """Heat with closed ends, which is no periodic operator."""

    def drift(u, t):
        return 1e4 * np.diff(np.concatenate([u[:1], u, u[-1:]]), 2)

    return models.Model(kst.SDE(drift, lambda u, t: np.ones((n, 1))), np.arange(1.0 * n), 1, 1 / 32)


@pytest.mark.parametrize(
    ("model", "scheme", "named"),
    [
        (models.slow_and_fast(), "euler", "exponential"),
        (models.allen_cahn(16, width=1), "sra-1.5", "exponential"),
        (rod(2), "euler", "implicit-2.0"),
        (rod(40), "sra-1.5", "stabilized"),
    ],
)
def test_a_run_that_is_too_stiff_names_a_scheme(model, scheme, named):
    with pytest.warns(kst.AccuracyWarning) as seen:
        model.solve(scheme=scheme)
    assert named in str(seen[-1].message)


class Solving(Euler):
    def step(self, sde, y, t, dt, noise):
        return np.linalg.solve(np.eye(2) + dt * np.outer(y, y), super().step(sde, y, t, dt, noise))


class Rolling(Euler):
    halvings, memory = 2, 1

    def step(self, sde, y, t, dt, noise, last):
        fresh = noise.normals(2)
        return np.where(dt < 0.3, y + fresh + np.where(np.isnan(last), 0, last), np.nan), fresh


@pytest.mark.parametrize("scheme", [Solving, Rolling])
def test_a_third_partys_scheme_compiles(scheme):
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 1, noise="diagonal")
    options = {"scheme": scheme, "seed": 1, "save_noise": True}
    compiled = kst.solve(sde, [1, 2], [0, 1], backend="compiled", paths=20_000, **options)
    assert_allclose(
        kst.solve(sde, [1, 2], [0, 1], backend="python", paths=3, **options).y, compiled.y[:3]
    )
    if scheme is Rolling:  # four pieces, of which three count twice
        assert_allclose(
            np.cov(compiled.y[:, 1, 0], compiled.W[:, 1, 0]), [[13, 0], [0, 1]], atol=0.35
        )


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_a_state_may_decay_past_the_smallest_numbers(backend):
    sde = kst.SDE(lambda y, t: -1e6 * y, lambda y, t: 0.0)
    result = kst.solve(sde, 1.0, [0, 100], dt=1, scheme="implicit-1.0", backend=backend)
    assert abs(result.y[0, -1]) < 1e-280
