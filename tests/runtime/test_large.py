"""Large systems: arrays as loops, shapes, correlations and vectorized functions."""

import logging

import numpy as np
import pytest
import sdeint
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import kst
import kst.sdeint
import kst.testing
import models
from kst.api.arguments import job_of
from kst.choosing.default import choose
from kst.engine.target.llvm import Module
from kst.engine.transform.lowering import lowered
from kst.noise.grid import Grid
from kst.runtime.compiled.schedule import Variant
from standard import slope, untraceable


def short_run(model, **options):
    times = [0, 3 * model.dt, 6 * model.dt]
    return kst.solve(model.sde, model.y0, times, **{"dt": model.dt, "seed": 1, **options})


@pytest.mark.parametrize("make", [*models.LARGE, models.basket, models.local_volatility])
@pytest.mark.thinned(2)
def test_real_models_compile_to_pythons_numbers_in_any_lane(make):
    many = short_run(make(), paths=19, save_noise=True)
    assert many.backend == "compiled" and many.order >= 1.5
    again = {name: many.attrs[name] for name in ("scheme", "q", "dt")} | {"save_noise": True}
    xr.testing.assert_allclose(
        short_run(make(), backend="python", **again), many.isel(path=[0]), atol=1e-12
    )
    assert_array_equal(short_run(make(), **again).y, many.y[:1])
    assert_array_equal(short_run(make(), paths=19, chunks=5, **again).y, many.y)


@pytest.mark.parametrize("make", [models.lorenz96, models.kuramoto_sparse])
def test_code_does_not_grow_with_the_state(make):
    def lines(n):
        model = make(n)
        backend = choose(job_of(model.sde, model.y0, Grid([0, 1]), scheme="euler", paths=8))
        return len(Module(lowered(backend.schedule.program, 4), 4).lines)

    assert lines(40_000) < 1.5 * lines(400)


def test_pairs_are_not_stored():
    model = models.kuramoto_pairs(300)
    backend = choose(job_of(model.sde, model.y0, Grid([0, 1]), scheme="euler"))
    assert backend.schedule.kernel(Variant(1)).scratch < 20 * 300
    assert backend.schedule.kernel(Variant(8)).scratch < 8 * 20 * 300
    packed_matrix = (300 + 4) * 300  # in whole vectors
    assert backend.schedule.kernel(Variant(1, along_state=True)).scratch < packed_matrix + 20 * 300


@pytest.mark.parametrize("scheme", ["taylor-2.0", "guarded-1.5", "heun"])
@pytest.mark.thinned(3)
def test_derivatives_of_loops_are_those_of_the_unrolled_equation(scheme, monkeypatch):
    A = models.dense_links(20)

    def drift(y, t):
        return A @ np.sin(y) - np.roll(y, 1) * y.max() + np.append(np.diff(y), y.mean())

    def diffusion(y, t):
        return np.stack([np.cos(y[::-1]), y / (1 + y @ y)], axis=1)

    def run():
        sde, y0 = kst.SDE(drift, diffusion), np.cos(np.arange(20)) / 3
        return kst.solve(
            sde, y0, [0, 0.5], dt=0.1, scheme=scheme, q=1, paths=5, seed=1, backend="compiled"
        )

    monkeypatch.setattr(kst.budgets, "STEP_OPERATIONS", 10**6)
    with monkeypatch.context() as patch:
        patch.setattr(kst.budgets, "UNROLLED_STATES", 10)
        looped = run()
    sde, y0 = kst.SDE(drift, diffusion), np.cos(np.arange(20)) / 3
    unrolled = kst.solve(
        sde, y0, [0, 0.5], dt=0.1, scheme=scheme, q=1, paths=5, seed=1, backend="python"
    )
    assert_allclose(looped.y, unrolled.y, rtol=1e-9, atol=1e-12)


def test_a_density_matrix_keeps_its_trace_and_has_its_mean():
    model = models.cavity(6)
    result = model.solve(paths=4000, dt=0.02)
    assert result.y.dims == ("path", "time", "state_0", "state_1")
    assert_allclose(np.trace(result.y[:, -1], axis1=1, axis2=2), 1, atol=1e-10)
    generator = np.array([model.sde.drift(x.reshape(6, 6), 0).ravel() for x in np.eye(36)]).T
    assert_allclose(
        result.y[:, -1].mean("path").values.ravel(), expm(generator) @ model.y0.ravel(), atol=0.02
    )


def test_a_shaped_run_continues_from_its_own_end_and_takes_a_stop(tmp_path):
    sde = kst.SDE(
        lambda u, t: -u.T, lambda u, t: np.array([1, 2]), noise="diagonal", shape={"x": 2, "z": 2}
    )
    first = kst.solve(sde, np.ones((3, 2, 2)), [0, 0.1], seed=1, stop=lambda u, t: u[0, 1] + 9)
    end = first.y.isel(time=-1).assign_coords(x=[10, 20])
    second = kst.solve(sde, end.transpose("z", "path", "x"), [0.1, 0.2], seed=1)
    assert_array_equal(second.y.isel(time=0), end)
    assert second.x.values.tolist() == [10, 20]
    second.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), second)
    assert len(second.kst.paths(count=1).lines) == 4


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("scheme", ["euler", "heun", "srk-1.0", "sri-1.5", "auto"])
@pytest.mark.thinned(3)
def test_correlated_assets_follow_their_correlated_motion(scheme, n):
    result = models.basket(n).solve(scheme=scheme, dt=1 / 64, paths=4000, save_noise=True)
    sigma, W = models.volatilities(n), result.W.values[:, -1]
    assert_allclose(np.cov(W.T), models.correlations(n), atol=0.09)
    error = np.sqrt(
        np.mean((np.log(result.y.values[:, -1] / 100) - 0.03 + sigma**2 / 2 - sigma * W) ** 2)
    )
    assert error < {"euler": 8e-3, "heun": 1e-3, "srk-1.0": 1e-3}.get(scheme, 1e-4)


@pytest.mark.parametrize("scheme", ["euler", "heun", "srk-1.0", "taylor-2.0"])
def test_a_correlation_is_the_mixed_diffusion(scheme):
    model, L = models.sabr(), np.linalg.cholesky([[1, -0.3], [-0.3, 1]])
    mixed = kst.SDE(model.sde.drift, lambda y, t: model.sde.diffusion(y, t)[:, None] * L)
    general = kst.SDE(
        model.sde.drift, lambda y, t: np.diag(model.sde.diffusion(y, t)), correlation=L @ L.T
    )
    runs = [model._replace(sde=x).solve(scheme=scheme, q=2).y for x in (mixed, model.sde, general)]
    assert_allclose(runs[1:], runs[:1] * 2, rtol=1e-11)


def test_a_singular_correlation():
    sde = kst.SDE(
        lambda y, t: 0 * y,
        lambda y, t: 1,
        noise="diagonal",
        correlation=np.outer(*[[1, -1, 1]] * 2),
    )
    end = kst.solve(sde, np.zeros(3), [0, 1], paths=9, seed=1).y.values[:, -1]
    assert_allclose(end, end[:, :1] * [1, -1, 1], atol=1e-12)
    assert end.std() > 0.3


@pytest.mark.parametrize("hide", [lambda f: f, untraceable])
@pytest.mark.parametrize("n", [3, 34])
def test_a_diagonal_that_depends_on_other_states_is_not_taken_to_commute(n, hide):
    def size(y, t):
        return np.cos(np.roll(y, 1))

    def run(diffusion, **options):
        sde = kst.SDE(lambda y, t: -y, diffusion, **options)
        return kst.solve(sde, np.ones(n), [0, 0.1], scheme="srk-1.0", q=1, seed=1).y

    assert_allclose(
        run(hide(size), noise="diagonal"), run(untraceable(lambda y, t: np.diag(size(y, t))))
    )


@pytest.mark.slow
def test_sri_has_its_order_with_a_coupled_drift():
    kst.testing.check_scheme("sri-1.5")
    sde = kst.SDE(
        lambda y, t: np.sin(2 * y[::-1]) - y,
        lambda y, t: 0.6 + 0.4 * np.cos(y + t),
        noise="diagonal",
        correlation=[[1, 0.7], [0.7, 1]],
    )
    path = kst.BrownianPath(np.linspace(0, 1, 2049), 2, paths=200, seed=1)

    def end(steps, scheme):
        return kst.solve(
            sde, [0.3, -0.4], [0, 1], dt=1 / steps, scheme=scheme, q=2, brownian=path
        ).y[:, -1]

    errors = [
        float(((end(k, "sri-1.5") - end(2048, "taylor-2.0")) ** 2).mean()) ** 0.5
        for k in (16, 32, 64, 128)
    ]
    assert slope(errors) > 1.35


NOISES = {
    "additive": (lambda y, t: np.array([[0.3, 0.1], [0, 0.2 + t]]), {}),
    "diagonal": (
        lambda y, t: 0.5 * np.cos(y),
        {"noise": "diagonal", "correlation": [[1, 0.5], [0.5, 1]]},
    ),
    "general": (lambda y, t: 0.5 * np.array([[np.sin(y[1]), y[0]], [y[1], np.cos(y[0])]]), {}),
}


@pytest.mark.parametrize("stop", [None, lambda y, t: y[0] - 0.6])
@pytest.mark.parametrize(
    ("noise", "scheme"),
    [
        ("additive", "sra-1.5"),
        ("diagonal", "sri-1.5"),
        ("diagonal", "srk-1.0"),
        ("general", "euler"),
        ("general", "heun"),
        ("general", "srk-1.0"),
    ],
)
@pytest.mark.thinned(3)
def test_vectorized_functions_run_on_blocks(noise, scheme, stop):
    diffusion, options = NOISES[noise]
    calls = []

    def drift(y, t, rate):
        calls.append(y.shape)
        return np.array([-rate * y[1], y[0] - y[1]])

    def run(vectorized, **more):
        params = {"rate": xr.DataArray([1.0, 2.0], dims="rate")}
        sde = kst.SDE(drift, diffusion, vectorized=vectorized, params=params, **options)
        return kst.solve(
            sde,
            [1, 0.5],
            [0, 0.2, 0.5],
            dt=0.05,
            scheme=scheme,
            q=2,
            paths=21,
            seed=1,
            stop=stop,
            save_noise=True,
            **more,
        )

    batched = run(True)
    assert batched.backend == "batched" and (2, 21) in calls
    xr.testing.assert_allclose(batched, run(False), rtol=1e-7, atol=1e-9)
    xr.testing.assert_allclose(batched, run(True, chunks=8).compute(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda y, t: y.mean() - y, "other numbers"),
        (lambda y, t: np.array([1.0, y[0]]), "last axis"),
    ],
)
def test_a_broken_promise_is_refused(drift, message):
    sde = kst.SDE(untraceable(drift), lambda y, t: 1, noise="diagonal", vectorized=True)
    with pytest.raises(ValueError, match=message):
        kst.solve(sde, [1, 2], [0, 1], paths=5)


@pytest.mark.parametrize(
    "G", [lambda x, t: 0.1 * np.eye(60), lambda x, t: 0.1 * np.diag(np.cos(x))]
)
def test_the_drop_in_compiles_a_network(G, caplog):
    caplog.set_level(logging.INFO, "kst.sdeint")
    model = models.kuramoto_pairs(60)
    arguments = model.sde.drift, G, model.y0, np.linspace(0, 1, 21)
    ours, theirs = (
        x.itoint(*arguments, generator=np.random.default_rng(1)) for x in (kst.sdeint, sdeint)
    )
    assert_allclose(ours, theirs, rtol=1e-10)
    assert "took 20 of 20" in caplog.text


def test_too_many_states_are_refused_at_once():
    with pytest.raises(ValueError, match="limit"):
        kst.solve(
            kst.SDE(lambda y, t: y, lambda y, t: 1, noise="diagonal"), np.zeros(2**24 + 1), [0, 1]
        )
