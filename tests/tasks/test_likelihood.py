import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.linalg import expm, solve_continuous_lyapunov

import kst
from kst.runtime.run import systematic

A, B = np.array([[-0.5, 1.0], [-1.0, -0.3]]), np.array([[0.5, 0.0], [0.2, 0.4]])
LINEAR = kst.SDE(lambda y, t: A @ y, lambda y, t: B, states=["x", "v"], params={"error": 0.4})
RANDOM = np.random.default_rng(0)
TIMES = np.cumsum([0, *RANDOM.uniform(0.1, 0.9, 19)])
DATA = 0.5 * RANDOM.normal(size=(20, 2))
DATA[[3, 4, 19]], DATA[[0, 7, 8], 0], DATA[12, 1] = np.nan, np.nan, np.nan


def start(rng):
    return rng.normal(0, 0.5, 2)


def normal(y, t, seen, error):
    return stats.norm.logpdf(seen, y, error)


def kalman(error=0.4):
    """The log-likelihood of each row, and the means and the deviations."""
    mean, P, rest = np.zeros(2), np.eye(2) / 4, solve_continuous_lyapunov(A, -B @ B.T)
    found = []
    for gap, row in zip(np.diff(TIMES, prepend=0), DATA, strict=True):
        F, H, step = expm(A * gap), np.eye(2)[~np.isnan(row)], 0.0
        mean, P = F @ mean, F @ (P - rest) @ F.T + rest
        if len(H):
            S, surprise = H @ P @ H.T + error**2 * np.eye(len(H)), H @ (np.nan_to_num(row) - mean)
            step, K = stats.multivariate_normal.logpdf(surprise, cov=S), P @ H.T @ np.linalg.inv(S)
            mean, P = mean + K @ surprise, P - K @ H @ P
        found.append((step, mean, np.sqrt(P.diagonal())))
    return [np.array(x) for x in zip(*found, strict=True)]


def filtered(data=DATA, log_density=normal, **options):
    return kst.likelihood(
        LINEAR, start, TIMES, data, log_density, **{"dt": 0.1, "seed": 1} | options
    )


def test_it_is_kalmans():
    ds, (steps, mean, deviation) = filtered(paths=20_000, repeats=4), kalman()
    assert ds.backend == "compiled"
    assert ds.log_likelihood == pytest.approx(steps.sum(), abs=0.06)
    np.testing.assert_allclose(ds.log_likelihood_step, steps, atol=0.03)
    np.testing.assert_allclose(ds["mean"], mean, atol=0.015)
    np.testing.assert_allclose(ds.deviation, deviation, atol=0.015)
    np.testing.assert_allclose(ds.effective_paths[[3, 4]], 20_000)


@pytest.mark.filterwarnings("ignore:The filter collapsed")
@pytest.mark.parametrize("seeds", [25, pytest.param(400, marks=pytest.mark.slow)])
def test_its_exponential_is_unbiased_and_its_error_true(seeds):
    runs = [filtered(paths=150, repeats=12, seed=k, scheme="taylor-2.0") for k in range(seeds)]
    misses = np.array([x.log_likelihood for x in runs]) - kalman()[0].sum()
    ratios, stated = np.exp(misses), np.sqrt(np.mean([x.standard_error**2 for x in runs]))
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / seeds**0.5
    assert misses.std() / stated == pytest.approx(1, abs=3 / (2 * seeds) ** 0.5)


def test_a_sweep_gives_a_profile_with_any_threads():
    errors = xr.DataArray([0.3, 0.5, 0.9], dims="error")
    one, two = (
        filtered(params={"error": errors}, paths=5000, repeats=2, workers=k) for k in (1, 2)
    )
    xr.testing.assert_identical(one, two)
    exact = [kalman(x)[0].sum() for x in errors.values]
    np.testing.assert_allclose(one.log_likelihood.sel(error=errors), exact, atol=0.25)


def test_every_backend_and_every_form_of_the_data_agree():
    options = {"paths": 40, "scheme": "heun", "dt": 0.3, "params": {"error": 1.0}}
    expected = filtered(**options).log_likelihood.item()
    frame = pd.DataFrame(DATA, TIMES)
    for data, backend in [
        (DATA, "python"),
        (frame, "auto"),
        (frame.astype("Float64"), "auto"),
        (np.ma.masked_equal(np.nan_to_num(DATA, nan=-999), -999), "auto"),
        (xr.DataArray(DATA.T, {"time": TIMES}, ["channel", "time"]), "auto"),
        (xr.Dataset({k: ("time", x) for k, x in zip("xv", DATA.T, strict=True)}), "auto"),
    ]:
        assert filtered(data, backend=backend, **options).log_likelihood == pytest.approx(expected)

    def of_those_present(y, t, row, error):
        return sum(stats.logistic.logpdf(0) * 0 + normal(y, t, row, error)[~np.isnan(row)])

    with pytest.warns(kst.SpeedWarning, match="log_density"):
        assert filtered(DATA, of_those_present, **options).log_likelihood == pytest.approx(expected)


def test_counts_are_those_since_the_last_row():
    """Each case is reported with a chance of 0.6, so the reports are Poisson's too."""
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t: 0.0, events=[kst.Event("case", rate=5.0)])
    times, reports = np.array([0, 1, 1.5, 3, 4, 5]), np.array([np.nan, 2, 3, np.nan, 0, 4])

    def log_density(y, t, reported, case_count):
        return stats.binom.logpmf(reported, case_count, 0.6)

    ds = kst.likelihood(sde, 0.0, times, reports, log_density, dt=0.5, paths=40_000, seed=0)
    exact = np.nan_to_num(stats.poisson.logpmf(reports[1:], 3 * np.diff(times)))
    np.testing.assert_allclose(ds.log_likelihood_step[1:], exact, atol=0.04)


def test_parameters_of_each_path_are_resampled_with_it():
    sde = kst.SDE(lambda y, t, slope: slope, lambda y, t: 0.0, params={"slope": 0.0})
    slopes = xr.DataArray(stats.norm.ppf((np.arange(4000) + 0.5) / 4000), dims="path")
    options = {"dt": 1, "params": {"slope": slopes}, "seed": 0}
    ds = kst.likelihood(
        sde, 0.0, [0, 1, 2], [0, 1, 2], lambda y, t, z: -((y - z) ** 2) / 2, **options
    )
    assert ds["mean"][-1] == pytest.approx(2 * 5 / 6, abs=0.01)


def test_breaks_find_a_pulse():
    sde = kst.SDE(lambda y, t: 1000.0 * (0.52 < t < 0.521), lambda y, t: 0.0)
    options = {"dt": 0.1, "paths": 4, "breaks": "auto"}
    ds = kst.likelihood(sde, 0.0, [0, 1], [0, 1], lambda y, t, z: -((y - z) ** 2), **options)
    assert ds["mean"][-1] == pytest.approx(1)


def test_a_collapse_and_an_impossible_row_are_named():
    data = DATA.copy()
    data[5] = 9
    with pytest.warns(kst.AccuracyWarning, match=f"collapsed at t={TIMES[5]:g}"):
        filtered(data)
    with pytest.warns(kst.AccuracyWarning, match=f"No path can explain.* at t={TIMES[5]:g}"):
        ds = filtered(
            data, lambda y, t, z, error: np.where(abs(y - z) < 9 * error, 0, -np.inf), repeats=2
        )
    assert ds.log_likelihood == -np.inf
    assert np.isfinite(ds["mean"][:5]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([DATA[1:]], "The start needs one"),
        ([DATA.T], "Transpose"),
        ([pd.DataFrame(DATA, 2 * TIMES)], "Row 1 of `data` is labelled"),
        ([pd.Series(["0,5"] * 20)], "decimal mark"),
        ([np.full(20, np.inf)], "infinite"),
        ([np.full(20, np.nan)], "all of it is missing"),
        ([DATA, lambda y, t: 0], "must take"),
        ([DATA, lambda *point, error: normal(*point, error)], "must take"),
        ([DATA, lambda y, t, z, error: normal(y, t, z, error).sum()], "part of the row is missing"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        filtered(*arguments)


def test_the_plot_and_the_file(tmp_path):
    ds = filtered()
    lines = ds.kst.filtered("x").lines
    np.testing.assert_array_equal(lines[0].get_ydata(), DATA[:, 0])
    np.testing.assert_array_equal(lines[-1].get_ydata(), ds["mean"].sel(state="x"))
    ds.to_netcdf(tmp_path / "filter.nc")
    stored = xr.load_dataset(tmp_path / "filter.nc")
    again = {name: stored.attrs[name] for name in ["scheme", "q", "dt", "seed", "paths", "repeats"]}
    assert filtered(**again).log_likelihood == stored.log_likelihood


@given(st.lists(st.integers(0, 9), min_size=1).filter(any), st.floats(1e-6, 1 - 1e-6))
def test_each_path_gets_its_share_of_copies_but_for_rounding(weights, uniform):
    copies = np.bincount(systematic(np.array(weights, float), uniform), minlength=len(weights))
    assert copies.sum() == len(weights)
    assert np.all(np.abs(copies - len(weights) * np.array(weights) / sum(weights)) < 1)


FROZEN = stats.t(4, scale=2)
DENSITIES = {
    "norm": lambda x, a, p: stats.norm.logpdf(x, p, a),
    "norm frozen": lambda x, a, p: stats.norm(loc=p, scale=a).pdf(x),
    "lognorm": lambda x, a, p: stats.lognorm.logpdf(x, p, scale=a),
    "t": lambda x, a, p: stats.t.logpdf(x, df=a, loc=p),
    "t frozen": lambda x, a, p: FROZEN.logpdf(x),
    "poisson": lambda x, a, p: stats.poisson.logpmf(x, a),
    "binom": lambda x, a, p: stats.binom.logpmf(x, a, p),
    "nbinom": lambda x, a, p: stats.nbinom.logpmf(x, a, p),
    "gammaln": lambda x, a, p: special.gammaln(x * p - a),
    "lgamma": lambda x, a, p: math.lgamma(abs(x) + 0.1),
}


@pytest.mark.parametrize("density", DENSITIES.values(), ids=DENSITIES)
def test_densities_compile_to_scipys_values(density):
    grid = np.meshgrid([-1, 0, 0.5, 1, 3, 40, 1e4], [-1, 0, 0.3, 1, 3, 900, 1e6], [0, 0.3, 1, 2])
    points = np.reshape(grid, (3, -1)).T
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 0.0, noise="diagonal")
    options = {"observe": {"p": lambda y, t: density(*y)}, "backend": "compiled", "scheme": "euler"}
    found = kst.solve(sde, points, [0, 1], paths=len(points), **options).p[:, 0]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [density(*x) for x in points], rtol=1e-9, atol=1e-9)
