"""Bounds, projections, observed values and random starts."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest, norm

import kst
import models

WALK = (lambda y, t: 0.0), (lambda y, t: 1.0)
STOCK = kst.SDE(lambda S, t: 0.05 * S, lambda S, t: 0.3 * S)


def assert_mean(values, expected, bias=0.0):
    values = np.asarray(values)
    assert abs(values.mean() - expected) < 3.5 * values.std() / len(values) ** 0.5 + bias


@pytest.mark.parametrize("scheme", ["auto", "euler", "heun", "srk-1.0", "taylor-1.5"])
@pytest.mark.parametrize("dt", [1, 0.3])
def test_reflected_brownian_motion_is_exact(dt, scheme):
    sde = kst.SDE(*WALK, bounds=(0, None))
    end = kst.solve(sde, 0.0, [0, 1], dt=dt, scheme=scheme, paths=200_000, seed=1).y[:, -1, 0]
    assert_mean(end, 0.79788)
    assert end.min() >= 0


@pytest.mark.parametrize("n", [1, 40])
def test_two_walls_and_a_drift_give_the_exponential_density(n):
    sde = kst.SDE(lambda y, t: -1 + 0 * y, lambda y, t: 1, noise="diagonal", bounds=(0, 1))
    end = kst.solve(sde, np.full(n, 0.5), [0, 3], dt=0.05, paths=40_000 // n, seed=1).y[:, -1]
    assert kstest(end.values.ravel(), lambda x: np.expm1(-2 * x) / np.expm1(-2)).pvalue > 0.01


def test_no_function_sees_a_value_outside():
    seen = []

    def watcher(y, t):
        seen.append(y)
        return 1 + y

    sde = kst.SDE(watcher, watcher, bounds=(0, 0.5))
    kst.solve(
        sde, 0.1, [0, 1], dt=0.05, scheme="heun", seed=1, observe={"x": kst.Running("max", watcher)}
    )
    assert min(seen) == 0 and max(seen) == 0.5


def test_a_wall_without_noise_holds_a_path_and_lets_it_go_at_once():
    sde = kst.SDE(lambda y, t: np.sign(t - 2), lambda y, t: 0, bounds=(0, None))
    assert_allclose(kst.solve(sde, 1.0, [0, 2, 3], dt=0.1).y.values.ravel(), [1, 0, 1], atol=1e-12)


def test_the_epidemic_keeps_its_total():
    result = models.epidemic().solve(paths=1000)
    assert not result.status.any() and result.y.min() >= 0
    assert_allclose(result.y.sum("state"), 1000, rtol=1e-11)
    assert 0.03 < (result.y[:, -1, 2] < 50).mean() < 0.08


def test_the_gates_stay_between_their_walls():
    model = models.hodgkin_huxley()
    result = kst.solve(model.sde, model.y0, np.linspace(0, 100, 1001), dt=0.01, paths=32, seed=1)
    assert not result.status.any()
    assert 0 <= result.y[..., 1:].min() < 1e-3 and result.y[..., 1:].max() <= 1


@pytest.mark.slow
def test_the_spin_stays_on_its_sphere():
    end = models.spin().solve(paths=10_000).y[:, -1]
    assert_allclose((end**2).sum("state"), 1)
    assert_mean(end[:, 2], 1 / np.tanh(2) - 0.5, bias=0.005)


@pytest.mark.parametrize(
    ("model", "price", "bias", "paths"),
    [
        (models.heston(), 10.073889, 0.01, 200_000),
        (models.heston_at_zero(), 8.756897, 0.05, 30_000),
    ],
)
def test_hestons_calls(model, price, bias, paths):
    end = model.solve(paths=paths).y[:, -1]
    assert end[:, 1].min() >= 0
    assert_mean((end[:, 0] - 100).clip(0), price, bias)


def test_the_running_extremes_of_brownian_motion():
    observe = {how: kst.Running(how, lambda y, t: y) for how in ("min", "max")}
    result = kst.solve(
        kst.SDE(*WALK), 0.0, [0, 1], dt=1 / 4, paths=200_000, seed=1, observe=observe
    )
    assert_mean(result["max"][:, -1], 0.79788)
    assert_mean(result["min"][:, -1], -0.79788)
    assert not result["max"][:, 0].any()


def test_the_running_extremes_of_a_large_state():
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 1, noise="diagonal")
    observe = {
        "each": kst.Running("max", lambda y, t: y[::2]),
        "all": kst.Running("max", lambda y, t: y.sum() / 20),
    }
    result = kst.solve(sde, np.zeros(400), [0, 1], dt=1 / 2, paths=5000, seed=1, observe=observe)
    assert result.backend == "compiled"
    assert_mean(result.each[:, -1].values.ravel(), 0.79788)
    assert_mean(result["all"][:, -1], 0.79788)


def test_a_lookback_and_a_geometric_asian_option():
    observe = {
        "low": kst.Running("min", lambda S, t: S),
        "log": kst.Running("mean", lambda S, t: np.log(S)),
    }
    end = kst.solve(STOCK, 100.0, [0, 1], dt=1 / 32, paths=400_000, seed=1, observe=observe).isel(
        time=-1
    )
    a, ratio = (0.05 + 0.045) / 0.3, 0.09 / 0.1
    lookback = 100 * (
        norm.cdf(a) - ratio * norm.cdf(-a) - np.exp(-0.05) * (1 - ratio) * norm.cdf(a - 0.3)
    )
    assert_mean(np.exp(-0.05) * (end.y[:, 0] - end.low), lookback, bias=0.02)
    mean, spread = 0.005 / 2, 0.3 / 3**0.5
    asian = 100 * (
        np.exp(mean + spread**2 / 2) * norm.cdf(mean / spread + spread) - norm.cdf(mean / spread)
    )
    assert_mean((np.exp(end.log) - 100).clip(0), asian, bias=0.002)


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_observed_values_of_a_known_path(backend):
    dates = [0.0, 0.33, 0.7, 1.0, 5.0]
    observe = {
        how: kst.Running(how, lambda y, t: y, at=dates) for how in ("min", "max", "sum", "mean")
    }
    observe |= {
        "area": kst.Running("sum", lambda y, t: y),
        "both": lambda y, t: np.array([[y, 1j * t]]),
    }
    sde = kst.SDE(lambda y, t: 2.0, lambda y, t: 0.0)
    result = kst.solve(sde, 0.0, [0, 0.2, 0.7, 1], dt=0.25, observe=observe, backend=backend).isel(
        path=0
    )
    assert_allclose(result["min"], [0, 0, 0, 0])
    assert_allclose(result["max"], [0, 0, 1.4, 2])
    assert_allclose(result["sum"], [0, 0, 2.06, 4.06])
    assert_allclose(result["mean"], [0, 0, 2.06 / 3, 4.06 / 4])
    assert_allclose(result.area, result.time**2)
    assert_allclose(result.both[:, 0], np.outer(result.time, [2, 1j]))
    assert result.both.dims == ("time", "both_dim_0", "both_dim_1")


def test_without_the_state_memory_does_not_grow_with_it():
    model, observe = models.lorenz96(2000), {"mean": lambda x, t: x.mean()}
    options = {
        "times": np.linspace(0, 0.1, 101),
        "paths": 256,
        "seed": 1,
        "observe": observe,
        "workers": 1,
    }
    full = kst.solve(model.sde, model.y0, **options | {"paths": 3})
    tracemalloc.start()
    lean = kst.solve(model.sde, model.y0, save_state=False, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "y" not in lean and peak < 256 * 101 * 2000 * 8 / 20
    assert_allclose(lean["mean"][:3], full.y.mean("state"))


@pytest.mark.parametrize("traceable", [True, False])
def test_each_path_draws_its_own_start(traceable):
    log = []

    def y0(rng):
        if not traceable:
            log.append(1)
        return np.append(rng.normal(1, 2), [rng.uniform(2, 3), *rng.exponential(3, size=1)])

    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 1, noise="diagonal")
    result = kst.solve(sde, y0, [0, 1], paths=2000, seed=1)
    for values, law, shape in zip(
        result.y[:, 0].T, ["norm", "uniform", "expon"], [(1, 2), (2, 1), (0, 3)], strict=True
    ):
        assert kstest(values, law, shape).pvalue > 0.001
    assert_array_equal(kst.solve(sde, y0, [0, 1], paths=9, seed=1, chunks=4).y, result.y[:9])
    assert abs(xr.corr(result.y[:, 0, 0], result.y[:, 1, 0] - result.y[:, 0, 0])) < 0.07


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, None)}, "out of bounds: the state 'u'"),
        ({"bounds": (1, 0)}, "no greater than its high"),
        ({"bounds": [(0, 1), (0, 1)]}, "ambiguous"),
        ({"bounds": {"w": (0, 1)}}, "unknown state 'w'"),
        ({"bounds": (np.zeros(3), None)}, "does not fit"),
        ({"project": lambda y, t: y[0]}, r"`project` must return shape \(2,\)"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sde = kst.SDE(
            lambda y, t: -y, lambda y, t: 1, noise="diagonal", states=["u", "v"], **options
        )
        kst.solve(sde, [1, 1], [0, 0.1])
