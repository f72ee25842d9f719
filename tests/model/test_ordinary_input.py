"""Tables from pandas and xarray, sparse and complex noise, and parameters of every kind."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import kst
from standard import untraceable

SHORT = {"dt": 0.05, "paths": 3, "seed": 1}


def in_both_backends(sde, y0, **options):
    compiled, plain = (
        kst.solve(sde, y0, [0, 1], backend=x, **SHORT | options) for x in ("compiled", "python")
    )
    assert_allclose(compiled.y, plain.y, rtol=1e-9, atol=1e-11)
    return compiled


# Labelled tables

DAYS = np.array([0, 0.13, 0.4, 0.55, 1.0])
RAIN = pd.Series(np.sin(5 * DAYS), DAYS)
GAUGES = pd.DataFrame({"north": np.arange(11.0), "south": np.cos(np.arange(11.0))})
DATED = pd.Series([1.0, np.nan, 3], pd.date_range("2020-01-01", periods=3))
FIELD = xr.DataArray(np.outer(DAYS, [1, 2]), {"day": DAYS, "place": ["a", "b"]})
WEATHER = xr.Dataset({"wind": FIELD.sel(place="b", drop=True)}, attrs={"scale": 2.0})
GAINS = pd.Series({"a": 0.5, "b": 2.0})
READERS = [
    lambda y, t: np.interp(t, RAIN.index, RAIN.values),
    lambda y, t: np.interp(t, RAIN.index, RAIN) + RAIN.to_numpy()[2] + RAIN.std() + len(RAIN),
    lambda y, t: RAIN.asof(t) + RAIN.iloc[RAIN.index.searchsorted(t)],
    lambda y, t: GAUGES.south[int(10 * t)] + GAUGES["north"].values[int(9 * t)],
    lambda y, t: GAUGES.loc[int(10 * t), "south"] + GAUGES.iloc[int(10 * t)]["north"],
    lambda y, t: GAUGES.iloc[int(10 * t)].to_numpy() * y,
    lambda y, t: (
        np.interp(t, (DATED.index - DATED.index[0]).days, DATED.fillna(2)) + np.mean(DATED)
    ),
    lambda y, t: GAINS["a"] * y + GAINS.b + (GAINS * y).sum() + GAINS @ y,
    lambda y, t: np.tanh(GAINS - y * GAINS / 9),
    lambda y, t: np.interp(t, FIELD.day, FIELD.sel(place="a")) + float(FIELD[1, 1]),
    lambda y, t: FIELD.sel(day=t, method="nearest") - FIELD.sel(day=t, method="ffill").values * y,
    lambda y, t: FIELD.isel(day=int(4 * t), place=1).item() + FIELD[int(3 * t)],
    lambda y, t: (
        float(WEATHER.wind.interp(day=t)) * WEATHER.attrs["scale"] + WEATHER["wind"][0].values * y
    ),
]


@pytest.mark.parametrize("term", READERS)
@pytest.mark.thinned(2)
def test_a_labelled_table_that_is_only_read_compiles(term):
    sde = kst.SDE(lambda y, t: term(y, t) - y, lambda y, t: 0.3, noise="diagonal")
    in_both_backends(sde, [0.1, 0.2], scheme="euler")


def edits(y, t):
    if t > 0.9:
        GAINS.fillna(0, inplace=True)
    return -y


@pytest.mark.parametrize(
    "drift",
    [
        edits,
        lambda y, t: -y if t < 0.9 else (GAINS * y).std() - y,  # which is not NumPy's
        lambda y, t: -y if t < 0.9 else GAINS * y - GAINS[::-1],  # by label
    ],
)
def test_what_pandas_does_its_own_way_is_left_to_it(drift):
    sde = kst.SDE(drift, lambda y, t: 0.3, noise="diagonal")
    assert kst.solve(sde, [1, 2], [0, 1], scheme="euler", **SHORT).backend == "python"


def test_a_label_that_is_not_there_raises_as_in_pandas():
    sde = kst.SDE(lambda y, t: GAUGES.south[int(20 * t)], lambda y, t: 0.3)
    with pytest.raises(KeyError):
        kst.solve(sde, 0, [0, 1], scheme="euler", **SHORT)


# Sparse noise


def ring(n, kind=sparse.csr_array):
    return kind(sparse.eye(n) - sparse.eye(n, k=1) - sparse.eye(n, k=1 - n))


def sparse_forms(n):
    S, old, places = ring(n), ring(n, sparse.csr_matrix), np.arange(n)
    return [
        lambda y, t: S,
        lambda y, t: S @ sparse.diags_array(np.sin(y)),
        lambda y, t: (1 + t) * old * sparse.diags(np.sin(y)),
        lambda y, t: S.multiply(np.cos(y)).tocsr() + S.T * y[0] / 4,
        lambda y, t: sparse.csr_array((np.tanh(y), (places, places // 2)), shape=(n, n - 1)),
        lambda y, t: sparse.hstack([S * 0.5, sparse.diags_array([y[1:] / 3], offsets=[1])]),
        lambda y, t: sparse.diags_array(0.3 * y),
    ]


def sparse_and_dense(diffusion, y0, options, **more):
    def dense(y, t):
        return diffusion(y, t).toarray()

    sde, peer = (kst.SDE(lambda y, t: -y, g, **more) for g in (diffusion, dense))
    found = in_both_backends(sde, y0, **options)
    assert_allclose(found.y, kst.solve(peer, y0, [0, 1], **SHORT | options).y, atol=1e-9)


@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize("form", range(7))
@pytest.mark.thinned(2)
def test_sparse_noise_gives_the_numbers_of_its_dense_matrix(form, n):
    y0 = np.sin(np.arange(n))  # With a zero, which SciPy leaves out of a product
    sparse_and_dense(sparse_forms(n)[form], y0, {"scheme": "euler"})


@pytest.mark.parametrize(
    ("n", "scheme"), [(3, "taylor-1.0"), (3, "srk-1.0"), (34, "euler"), (34, "heun")]
)
@pytest.mark.thinned(4)
def test_sparse_noise_with_derivatives_walls_and_correlation(n, scheme):
    options = {"scheme": scheme, "q": 2, "stop": lambda y, t: 1.2 - y[1], "paths": 2}
    low = -9 if scheme == "heun" else 0  # On a wall, rounding decides the slope that it takes.
    more = {"bounds": (low, None), "reflection": "noise", "correlation": 0.3 + 0.7 * np.eye(n)}
    S = ring(n)
    sparse_and_dense(lambda y, t: S * (0.3 + y / 9), np.full(n, 0.4), options, **more)


def test_sparse_noise_that_cannot_be_traced():
    diffusion, y0 = sparse_forms(40)[1], np.zeros(40)
    found, expected = (
        kst.solve(kst.SDE(lambda y, t: 1 - y, g), y0, [0, 1], scheme="euler", **SHORT)
        for g in (untraceable(diffusion), diffusion)
    )
    assert found.backend == "python"
    assert_allclose(found.y, expected.y, atol=1e-12)
    late = untraceable(lambda y, t: sparse.csr_array([[1, 1.0 * (0.5 < t < 0.56)]]))
    with pytest.raises(ValueError, match="keep its pattern"):
        kst.solve(kst.SDE(lambda y, t: -y, late), 0, [0, 1], scheme="euler", **SHORT)


def test_sparse_noise_is_never_made_dense():
    n, flux = 200_000, ring(200_000)  # which would take 320 GB
    sde = kst.SDE(lambda u, t: -u, lambda u, t: flux @ sparse.diags_array(1 + 0 * u))
    u = kst.solve(sde, np.zeros(n), [0, 1], dt=0.02, seed=1).y[0, -1]
    assert abs(u.sum()) < 1e-9 and abs(u.var() - (1 - np.exp(-2))) < 0.02


# Complex noise


@pytest.mark.parametrize("n", [1, 50])
def test_complex_noise_drives_both_parts(n):
    sde = kst.SDE(lambda z, t: (3j - 1) * z, lambda z, t: 2.0, noise="complex")
    ds = kst.solve(sde, np.zeros(n), [0, 1], dt=0.02, paths=20_000 // n, seed=1, save_noise=True)
    z = ds.y.values[:, -1].ravel()
    assert ds.sizes["noise"] == 2 * n and ds.order >= 1.5
    assert_allclose(np.cov(z.real, z.imag), 2 * (1 - np.exp(-2)) * np.eye(2), atol=0.06)


@pytest.mark.parametrize("n", [2, 40])
def test_complex_noise_is_a_matrix_of_pairs(n):
    rho, y0, options = 0.5 + 0.5 * np.eye(n), np.full(n, 1 + 1j), SHORT | {"scheme": "euler"}

    def equation(drift=lambda z, t: -z, **more):
        return kst.SDE(drift, lambda z, t: z / 4, noise="complex", correlation=rho, **more)

    written_out = kst.SDE(
        lambda z, t: -z, lambda z, t: z[:, None] * np.kron(np.eye(n), [1, 1j]) / 4,
        correlation=np.kron(rho, np.eye(2)),
    )  # fmt: skip
    expected = kst.solve(written_out, y0, [0, 1], **options).y
    assert_allclose(in_both_backends(equation(), y0, **options).y, expected)
    batched = kst.solve(
        equation(untraceable(lambda z, t: -z), vectorized=True), y0, [0, 1], **options
    )
    assert batched.backend == "batched"
    assert_allclose(batched.y, expected)


def test_a_complex_state_with_jumps_compiles():
    kick = kst.Event("kick", rate=2, then=lambda z, t: 1j * z)
    in_both_backends(kst.SDE(lambda z, t: -z, lambda z, t: 0.3, events=[kick]), 1 + 0j)


# Parameters


def pair(rho):
    return kst.SDE(
        lambda y, t: 0 * y, lambda y, t: 1 + 0 * y, noise="diagonal", params={"rho": rho},
        correlation=lambda rho: [[1, rho], [rho, 1]],
    )  # fmt: skip


def test_a_correlation_follows_its_parameter():
    rho = xr.DataArray([-1, -0.3, 0.6], dims="rho")
    ds = in_both_backends(pair(rho), [0, 0], save_noise=True)
    for each in rho.values:
        fixed = kst.SDE(
            pair(0).drift,
            pair(0).diffusion,
            noise="diagonal",
            correlation=pair(0).correlation(each),
        )
        assert_allclose(ds.y.sel(rho=each), kst.solve(fixed, [0, 0], [0, 1], **SHORT).y, atol=1e-12)
    lazy = kst.solve(pair(rho), [0, 0], [0, 1], chunks={"rho": 2}, **SHORT)
    assert_array_equal(lazy.y, ds.y)
    assert '"rho": 0.25' in kst.solve(pair(0.25), [0, 0], [0, 1], **SHORT).params
    with pytest.raises(ValueError, match=r"1\.5.*negative eigenvalue"):
        kst.solve(pair(rho + 0.9), [0, 0], [0, 1], chunks=1)


def test_a_derivative_by_a_correlation():
    rho = xr.DataArray([-0.5, 0.3], dims="rho")
    found = kst.expect(
        pair(rho), [0, 0], [0, 2], lambda y, t: y[0] * y[1], atol=0.01, wrt="rho", seed=1
    )
    assert_allclose(found.value.sel(time=2), 2 * rho, atol=0.01)
    assert_allclose(found.d_rho.sel(time=2), 2, atol=0.03)


def regions(drive, **more):
    def drift(y, t, drive):
        return drive - y

    return kst.SDE(drift, lambda y, t: 0.0, noise="diagonal", params={"drive": drive}, **more)


@pytest.mark.parametrize("n", [3, 300])
def test_a_dimension_of_the_state_is_a_parameters_own_axis(n):
    names = [f"r{k}" for k in range(n)]
    drive = xr.DataArray(np.arange(n), {"region": names}) * xr.DataArray([1.0, -2], dims="gain")
    y0 = xr.DataArray(np.zeros(n), {"region": names[::-1]})
    for each in drive, drive.isel(gain=0):
        ds = in_both_backends(regions(each, shape={"region": n}), y0)
        assert list(ds.region) == names[::-1]
        assert abs(ds.y.sel(time=1) - (1 - np.exp(-1)) * each).max() < 1e-3 * n
    mean = kst.expect(regions(drive, shape={"region": n}), np.zeros(n), [0, 1], atol=1e-3, seed=1)
    assert abs(mean.value.sel(time=1) - (1 - np.exp(-1)) * drive).max() < 1e-3


def test_a_parameter_is_aligned_by_the_names_of_the_states():
    drive = xr.DataArray([1.0, 2.0], {"state": ["b", "a"]})
    ds = kst.solve(regions(drive, states=["a", "b"]), [0, 0], [0, 20], dt=0.1)
    assert_allclose(ds.y[0, -1], [2, 1])
    with pytest.raises(ValueError, match="has the labels"):
        kst.solve(regions(drive, states=["a", "c"]), [0, 0], [0, 1])
    with pytest.raises(ValueError, match="2 values along 'state', but the state has 3"):
        kst.solve(regions(drive), [0, 0, 0], [0, 1])


STILL = kst.SDE(lambda y, t: 0 * y, lambda y, t: 0.0, noise="diagonal")


@pytest.mark.parametrize("wrapped", [lambda f: f, lambda f: lambda g, v0: untraceable(f)(g, v0)])
def test_a_random_start_takes_parameters(wrapped):
    y0 = wrapped(lambda streams, v0: [streams.normal(v0, 0.1), v0**2])
    sde = kst.SDE(STILL.drift, STILL.diffusion, noise="diagonal", params={"v0": 3.0})
    swept = {"v0": xr.DataArray([1.0, 3.0], dims="v0")}
    one, both = (kst.solve(sde, y0, [0, 1], params=x, **SHORT).y for x in (None, swept))
    assert_allclose(both.sel(v0=3), one)
    assert_allclose(both.sel(v0=3) - both.sel(v0=1), np.broadcast_to([2, 8], one.shape))
    slopes = kst.expect(sde, y0, [0, 1], paths=64, wrt="v0", seed=1).d_v0
    assert_allclose(slopes.sel(time=1), [1, 6])


def test_a_parameter_beats_a_default_of_y0():
    sde = kst.SDE(lambda y, t, size: 0 * size, lambda y, t: 0.0, params={"size": 5.0})
    assert kst.solve(sde, lambda rng, size=2.0: size, [0, 1]).y[0, 0] == 5


# Random numbers


def draws(y0, paths=40_000):
    return kst.solve(STILL, y0, [0, 1], paths=paths, seed=1, scheme="euler").y.values[:, 0]


def fits(sample, chances):
    """By Pearson's test, with the rare values in one class."""
    seen, expected = np.bincount(sample.astype(int), minlength=len(chances)), chances * len(sample)
    is_common = expected > 10
    classes = [
        np.append(x[is_common], len(sample) - x[is_common].sum() + 1)
        for x in (seen[: len(chances)], expected)
    ]
    return stats.chisquare(*classes).pvalue > 1e-3


def test_gamma():
    shapes = np.array([0.05, 0.7, 1, 3.5, 4000])
    for shape, sample in zip(shapes, draws(lambda rng: rng.gamma(shapes, 2.0)).T, strict=True):
        assert stats.kstest(sample, stats.gamma(shape, scale=2).cdf).pvalue > 1e-3


def test_poisson():
    means = np.array([0.02, 3, 30, 30.5, 900])
    for mean, sample in zip(means, draws(lambda rng: rng.poisson(means)).T, strict=True):
        assert fits(sample, stats.poisson(mean).pmf(np.arange(2000)))
    assert not draws(lambda rng: rng.poisson(0), 100).any()


def test_choice():
    p = np.array([0.2, 0, 0.5, 0.3])
    even, weighted = draws(lambda rng: [rng.choice(7), rng.choice([0.0, 1, 2, 3], p=p)]).T
    assert fits(even, np.full(7, 1 / 7)) and fits(weighted, p) and 1 not in weighted
    both = draws(lambda rng: rng.choice(4, 2, replace=False, p=p), 2000)
    assert (both[:, 0] != both[:, 1]).all() and fits(both[:, 0], p)


def test_draws_whose_laws_depend_on_the_state_compile():
    def burst(y, t, rng):
        share = y[0] / (1 + y[0])
        steps = rng.choice(np.array([0.1, 0.5]), 2, p=[share, 1 - share])
        return y + steps + np.array([rng.gamma(y[1], 0.1), rng.poisson(20 * y[0]) / 20])

    events = [kst.Event("burst", rate=4, then=burst)]
    sde = kst.SDE(lambda y, t: -y, lambda y, t: 0.0, noise="diagonal", events=events)
    assert in_both_backends(sde, [1, 1], scheme="euler").burst_count.max() > 2


@pytest.mark.parametrize(
    ("y0", "message"),
    [
        (lambda rng: rng.gamma(-1), "shape < 0"),
        (lambda rng: rng.poisson(np.nan), "lam < 0"),
        (lambda rng: rng.choice(2, p=[0.5, 0.6]), "sum to 1"),
        (lambda rng: rng.choice(2, 3, replace=False), "larger sample"),
    ],
)
def test_bad_draws(y0, message):
    with pytest.raises(ValueError, match=message):
        draws(y0, 1)


# Messages


@pytest.mark.parametrize("name", ["|y|", "(y)", "-y", "y/2", " y", "y" * 300])
def test_a_name_that_no_file_could_store_is_refused_before_the_run(name):
    with pytest.raises(ValueError, match="no file could store"):
        kst.solve(STILL, 0, [0, 1], observe={name: lambda y, t: y})


@pytest.mark.parametrize("name", ["y²", "Δ(y)", "2 y", "_y", "a|b", "y" * 240])
def test_any_other_name_is_stored(name, tmp_path):
    ds = kst.solve(STILL, [0, 0], [0, 1], observe={name: lambda y, t: y})
    ds.to_netcdf(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").identical(ds)


def test_an_impossible_shape():
    with pytest.raises(ValueError, match="the limit is"):
        kst.solve(kst.SDE(STILL.drift, STILL.diffusion, shape=(10**6, 10**6)), 0.0, [0, 1])


def test_the_hint_to_swap_is_given_only_if_swapping_helps():
    with pytest.raises(ValueError, match="swap"):
        kst.solve(kst.SDE(lambda a, b: [b[1], -b[0]], STILL.diffusion), [1, 2], [0, 1])
    surfaces = xr.DataArray(np.ones((2, 3, 3)), dims=["case", "row", "column"])
    sde = kst.SDE(lambda y, t, s: s[0, 1] * y, lambda y, t: 1, params={"s": surfaces})
    with pytest.raises((TypeError, ValueError), match="'s' is swept") as caught:
        kst.solve(sde, 1.0, [0, 1])
    assert "swap" not in str(caught.value)
