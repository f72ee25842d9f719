"""`splitting-2.0`, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats

import kst
import models
from kst_structured.martingale import skewed_normal

SCHEME = "splitting-2.0"


def mean(sde, y0, end, of, steps, paths=2**15, **options):
    found = kst.expect(
        sde, y0, [0, end], of, dt=end / steps, paths=paths, scheme=SCHEME, seed=1, **options
    )
    assert found.backend == "compiled"
    return found.value.isel(time=-1).values


def ends(sde, y0, end=1, steps=8, **options):
    options = {"scheme": SCHEME, "paths": 64, "seed": 1, "backend": "compiled"} | options
    return kst.solve(sde, y0, [0, end], dt=end / steps, **options).y.isel(time=-1).values


def order(biases):
    return -np.polyfit(np.arange(len(biases)), np.log2(np.abs(biases)), 1)[0]


@pytest.mark.parametrize("spread", [1e-9, 0.01, 0.0499, 0.0501, 0.3, 2, 30, 1e4])
def test_the_draw_has_the_moments_and_the_atom_of_a_squared_bessel_process(spread):
    z = np.linspace(-9, 9, 360_001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    M = skewed_normal(spread + 0 * z, 1 + 0 * z, z)
    assert abs(weights @ M) < 1e-4 * min(spread, 1) ** 0.5
    assert weights @ M**2 == pytest.approx(spread, rel=1e-4)
    assert weights @ M**3 == pytest.approx(1.5 * spread**2, rel=1e-3)
    assert weights @ (M > -1) == pytest.approx(-np.expm1(-2 / spread), rel=0.01)


def test_wright_fisher():
    model, generator = models.wright_fisher(), [[0, 0, 0], [0.05, -0.1, 0], [0, 1.1, -1.2]]
    exact = [0, 1, -1] @ linalg.expm(np.array(generator)) @ [1, 0.2, 0.04]
    found = [mean(model.sde, 0.2, 1, lambda x, t: x * (1 - x), n, 2**17) for n in (4, 8, 16)]
    biases = np.subtract(found, exact)
    assert order(biases) > 1.6
    assert np.all(abs(biases) < [0.0075, 0.0023, 0.0007])


@pytest.mark.slow
def test_heston_at_zero():
    model, call = models.heston_at_zero(), lambda y, t: np.maximum(y[0] - 100, 0)
    biases = np.array([mean(*model[:3], call, n, 2**21) for n in (10, 20, 40)]) - 8.756897
    assert order(biases) > 1.6
    assert np.all(abs(biases) < [0.49, 0.23, 0.06])


def test_heston_keeps_its_martingale_and_its_price():
    model = models.heston_at_zero()
    found = mean(*model[:3], lambda y, t: np.array([y[0], max(y[0] - 100, 0)]), 40, 2**17)
    np.testing.assert_allclose(found, [100, 8.756897], atol=0.2)


def test_the_epidemic_stays_in_bounds_and_keeps_its_total():
    y = ends(*models.epidemic()[:3], steps=25, paths=4000)
    assert y.min() >= 0
    np.testing.assert_allclose(y.sum(axis=1), 1000, rtol=1e-12)


@pytest.mark.parametrize(
    ("root", "bounds"),
    [
        (lambda v: v**0.5, (0, None)),
        (lambda v: np.sqrt(4 * v) / 2, (0, None)),
        (lambda v: np.sqrt(np.maximum(v, 0)), None),
        (lambda v: np.sqrt(abs(v)), None),
        (lambda v: max(v, 0) ** 0.5, None),
        (lambda v: np.where(v > 0, np.sqrt(v), 0), None),
        (lambda v: np.sqrt(v) if v > 0 else 0.0, None),
        (lambda v: np.sqrt(abs(v)) * (v > 0), None),
    ],
)
def test_a_root_is_found_however_it_is_written(root, bounds):
    def last(root, bounds):
        return ends(kst.SDE(lambda v, t: 0.1 - v, lambda v, t: root(v), bounds=bounds), 0.1)

    np.testing.assert_allclose(last(root, bounds), last(np.sqrt, (0, None)), atol=1e-12)


def test_a_cholesky_factor_by_hand_is_a_correlation():
    model, lower = models.heston_at_zero(), np.linalg.cholesky([[1, -0.9], [-0.9, 1]])

    def diffusion(y, t):
        return np.diag(np.sqrt(y[1]) * np.array([y[0], 1])) @ lower

    by_hand = kst.SDE(model.sde.drift, diffusion, bounds={1: (0, None)})
    np.testing.assert_allclose(ends(by_hand, model.y0), ends(model.sde, model.y0), atol=1e-9)


@pytest.mark.parametrize(
    ("power", "steps", "slack"), [(0.5, 1, 0.004), (0.3, 64, 0.015), (0.7, 64, 0.015)]
)
def test_the_chance_of_absorption(power, steps, slack):
    sde = kst.SDE(lambda x, t: 0.0, lambda x, t: x**power, bounds=(0, None))
    exact = stats.gamma.sf(0.2 ** (2 - 2 * power) / (2 * (1 - power) ** 2 * 2), 1 / (2 - 2 * power))
    found = mean(sde, 0.2, 2, lambda x, t: np.array([x == 0, x]), steps)
    np.testing.assert_allclose(found, [exact, 0.2], atol=slack)


def test_fixation_without_mutation():
    y = ends(models.wright_fisher(0.0).sde, 0.2, end=16, steps=128, paths=20_000)
    assert np.isin(y, [0, 1]).all()
    assert y.mean() == pytest.approx(0.2, abs=0.01)


def test_an_odd_power_keeps_its_sign():
    sde = kst.SDE(lambda x, t: 0.0, lambda x, t, p: 0.5 * x**p, params={"p": 1.0})
    ds = kst.solve(sde, -1.0, [0, 1], dt=1 / 64, scheme=SCHEME, paths=20, seed=1, save_noise=True)
    exact = -np.exp(0.5 * ds.W.values[:, -1].ravel() - 0.125)
    np.testing.assert_allclose(ds.y.values[:, -1].ravel(), exact, rtol=0.01)


def cir_moments(v0, t, theta=0.1):
    decay = np.exp(-t)
    return theta + (v0 - theta) * decay, v0 * decay * (1 - decay) + theta / 2 * (1 - decay) ** 2


@pytest.mark.parametrize("kind", ["own noise", "correlated", "beside prices"])
def test_large_states(kind):
    n, options = 100, {"noise": "diagonal", "bounds": (0, None)}
    if kind == "beside prices":
        sde = kst.SDE(
            lambda y, t: np.stack([0 * y[0], 0.1 - y[1]]),
            lambda y, t: np.stack([y[0] * np.sqrt(y[1]), np.sqrt(y[1])]),
            shape=(2, n), **options,
        )  # fmt: skip
        v = ends(sde, np.full((2, n), 0.05), paths=2000)[:, 1]
    else:
        correlation = 0.1 + 0.9 * np.eye(n) if kind == "correlated" else None
        sde = kst.SDE(
            lambda v, t: 0.1 - v, lambda v, t: np.sqrt(v), correlation=correlation, **options
        )
        v = ends(sde, np.full(n, 0.05), paths=2000)
    assert v.min() > 0
    np.testing.assert_allclose([v.mean(), v.var()], cir_moments(0.05, 1), rtol=0.04)


def test_a_long_chain_of_reactions():
    n = 34
    S = np.eye(n, n - 1, -1) - np.eye(n, n - 1)
    sde = kst.SDE(lambda x, t: S @ x[:-1], lambda x, t: S * np.sqrt(np.maximum(x[:-1], 0)))
    y = ends(sde, np.r_[5.0, np.ones(n - 1)], paths=2000)
    np.testing.assert_allclose(y.sum(axis=1), n + 4, rtol=1e-12)
    exact = linalg.expm(np.c_[S, np.zeros(n)]) @ np.r_[5.0, np.ones(n - 1)]
    np.testing.assert_allclose(y.mean(axis=0), exact, atol=0.12)


def test_correlated_noises_under_different_roots():
    sde = kst.SDE(
        lambda v, t: 0 * v, lambda v, t: np.sqrt(v), noise="diagonal", bounds=(0, None),
        correlation=[[1, 0.6], [0.6, 1]],
    )  # fmt: skip
    found = mean(sde, [100, 400], 1, lambda v, t: np.outer(v - [100, 400], v - [100, 400]), 4)
    np.testing.assert_allclose(found, [[100, 120], [120, 400]], rtol=0.01)


def test_with_a_sweep_an_event_and_in_python():
    top_up = kst.Event("top up", at=[0.4], then=lambda v, t: v + 0.2)
    sde = kst.SDE(
        lambda v, t: 0.1 - v, lambda v, t, xi: xi * np.sqrt(v), bounds=(0, None), events=[top_up],
        params={"xi": xr.DataArray([0.5, 2.0], dims="xi")},
    )  # fmt: skip
    exact = cir_moments(cir_moments(0.05, 0.4)[0] + 0.2, 0.6)[0]
    np.testing.assert_allclose(mean(sde, 0.05, 1, lambda v, t: v, 16), exact, rtol=0.02)
    np.testing.assert_allclose(ends(sde, 0.05, paths=3, backend="python"), ends(sde, 0.05, paths=3))


@pytest.mark.parametrize("make", [models.wright_fisher, models.heston_at_zero, models.epidemic])
def test_auto_takes_it_at_a_zero_and_is_no_worse_than_euler_on_paths(make):
    model = make()
    assert model.solve(paths=2).scheme == SCHEME
    if make is models.wright_fisher:
        path = kst.BrownianPath(np.linspace(0, 1, 8193), 1, paths=200, seed=1)
        truth, euler, ours = (
            model.solve(scheme=name, dt=dt, brownian=path, seed=None).y[:, -1]
            for name, dt in [("euler", 1 / 8192), ("euler", 1 / 16), (SCHEME, 1 / 16)]
        )
        assert ((ours - truth) ** 2).mean() < ((euler - truth) ** 2).mean()


def test_auto_leaves_it_away_from_the_zero_unless_for_a_mean():
    model = models.heston()
    assert model.solve(paths=2).scheme != SCHEME
    assert kst.expect(*model[:2], [0, 1], dt=1 / 16, paths=64, seed=1).scheme == SCHEME


def test_a_tolerance_at_the_zero():
    model = models.heston_at_zero()
    found = kst.expect(*model[:2], [0, 5], lambda y, t: max(y[0] - 100, 0), rtol=0.01, seed=1)
    assert found.scheme == SCHEME
    assert found.value[-1] == pytest.approx(8.756897, rel=0.01)


def test_totals_hold_where_reactions_push_one_another_through_a_wall():
    S = np.eye(6, 5, -1) - np.eye(6, 5)
    sde = kst.SDE(lambda x, t: S @ x[:-1], lambda x, t: S * np.sqrt(x[:-1]), bounds=(0, None))
    y = ends(sde, np.ones(6), paths=2000)
    assert y.min() >= 0
    np.testing.assert_allclose(y.sum(axis=1), 6, rtol=1e-10)


def test_a_step_that_is_too_long_for_the_flow_warns():
    sde = kst.SDE(lambda x, t: 0.0, lambda x, t: 3 * x)
    with pytest.warns(kst.AccuracyWarning, match="the noise acts"):
        ends(sde, 1.0, steps=2)


def test_noises_that_do_not_commute_each_get_their_variance():
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: np.array([[y[1], 0], [0, 1.0]]))
    np.testing.assert_allclose(mean(sde, [0, 1], 1, lambda y, t: y * y, 4), [1.5, 2], rtol=0.02)
