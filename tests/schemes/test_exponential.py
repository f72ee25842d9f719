"""`exponential`, against linear equations and fine explicit runs."""

import mpmath
import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import kst
import models
from kst_structured.phi import legendre_weights

SCHEME = "exponential"


def ends(sde, y0, end, dt, **options):
    options = {"scheme": SCHEME, "seed": 1, "backend": "compiled"} | options
    return kst.solve(sde, y0, [0, end], dt=dt, **options).y.isel(time=-1).values


def variance(rates, t):
    rates = np.where(rates == 0, 1e-300, rates)
    return np.expm1(2 * rates * t) / (2 * rates)


@pytest.mark.parametrize("q", [2, 8])
@pytest.mark.parametrize("x", [0, 1e-9, -0.3, 1.9, -2.1, -7.9, -8.1, 5, -300, 3j, -1 + 40j])
def test_the_weights_of_legendres_modes(x, q):
    def exact(j):
        def integrand(s):
            return mpmath.exp(x * (1 - s)) * mpmath.legendre(j, 2 * s - 1) * (2 * j + 1) ** 0.5

        return complex(mpmath.quad(integrand, [0, 0.5, 0.9, 1], method="gauss-legendre"))

    found = legendre_weights(np.array(1.0 * x), q)
    np.testing.assert_allclose(found[::2], list(map(exact, range(0, q + 1, 2))), atol=1e-8)


def laplacian(u):
    return sum(np.roll(u, 1, k) + np.roll(u, -1, k) - 2 * u for k in range(u.ndim))


@pytest.mark.parametrize("shape", [(8,), (24,), (48,), (6, 10), (4, 4, 5)])
def test_every_mode_of_the_heat_equation_has_its_variance_at_100_times_the_limit(shape):
    sde = kst.SDE(lambda u, t: laplacian(u), lambda u, t: 1.0, noise="diagonal", shape=shape)
    dt, axes = 100 / (2 * len(shape)), range(1, len(shape) + 1)
    ds = kst.solve(sde, np.zeros(shape), [0, 3 * dt], dt=dt, paths=20_000, seed=1)
    assert (ds.scheme, ds.backend) == (SCHEME, "compiled")
    power = (abs(np.fft.fftn(ds.y.values[:, -1], axes=axes, norm="ortho")) ** 2).mean(axis=0)
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    np.testing.assert_allclose(power, variance(sum(2 * np.cos(waves) - 2), 3 * dt), rtol=0.04)


def test_two_fields_with_their_own_operators_a_sweep_and_bounds():
    def drift(y, t, speed):
        return np.stack([speed * (np.roll(y[0], 1) - y[0]), 40 * laplacian(y[1]) - y[1]])

    speeds, y0 = [5.0, 90.0], np.random.default_rng(0).uniform(1, 2, (2, 20))
    sde = kst.SDE(
        drift, lambda y, t: 0.0, noise="diagonal", shape=(2, 20), bounds=(0, None),
        params={"speed": xr.DataArray(speeds, dims="speed")},
    )  # fmt: skip
    for found, speed in zip(ends(sde, y0, 1, 0.5), speeds, strict=True):
        matrix = np.array([drift(x.reshape(2, 20), 0, speed).ravel() for x in np.eye(40)]).T
        np.testing.assert_allclose(found.ravel(), linalg.expm(matrix) @ y0.ravel(), atol=1e-10)


def test_a_complex_spectral_equation():
    k = np.fft.fftfreq(32, 1 / 32)
    sde = kst.SDE(
        lambda z, t: np.fft.ifft(-1j * k**2 * np.fft.fft(z)), lambda z, t: 0.0, noise="diagonal"
    )
    z0 = np.exp(np.cos(np.arange(32) * np.pi / 16)) + 0j
    exact = np.fft.ifft(np.exp(-1j * k**2) * np.fft.fft(z0))
    for backend in "compiled", "python":
        np.testing.assert_allclose(ends(sde, z0, 1, 0.25, backend=backend)[0], exact, atol=1e-10)


@pytest.mark.parametrize("copies", [1, 12])
@pytest.mark.parametrize("is_shared", [False, True])
def test_zero_positive_and_fast_rates(is_shared, copies):
    rates = np.tile([0, 0.7, -3, -1e4], copies)
    g = np.ones((len(rates), 1)) if is_shared else np.eye(len(rates))
    y = ends(
        kst.SDE(lambda y, t: rates * y, lambda y, t: g), np.ones(len(rates)), 2, 1, paths=40_000
    )
    np.testing.assert_allclose(y.var(axis=0), variance(rates, 2), rtol=0.03)
    assert np.all(abs(y.mean(axis=0) - np.exp(2 * rates)) < 0.02 * y.std(axis=0))


def test_a_complex_rate_with_real_noise():
    rate = -0.5 + 30j
    z = ends(kst.SDE(lambda z, t: rate * z, lambda z, t: 1.0), 1 + 0j, 1, 0.5, paths=40_000)
    z = z - np.exp(rate)
    found = [z.mean(), (abs(z) ** 2).mean(), (z**2).mean()]
    np.testing.assert_allclose(found, [0, variance(-0.5, 1), variance(rate, 1)], atol=0.012)


def test_covariances_converge_with_q():
    rates = np.array([100.0, 2000.0])
    sde = kst.SDE(lambda y, t: -rates * y, lambda y, t: np.ones((2, 1)))
    low, high = (np.cov(ends(sde, [0, 0], 1, 1 / 16, q=q, paths=20_000).T)[0, 1] for q in (2, 8))
    assert low * 2100 == pytest.approx(1.25, abs=0.06)
    assert high * 2100 == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("n", [1, 40])
def test_rates_that_depend_on_the_state_have_order_two(n):
    sde = kst.SDE(lambda y, t: -(y**3), lambda y, t: 0.0, noise="diagonal", bounds=(0, None))
    coarse, fine = (ends(sde, np.full(n, 2.0), 1, dt)[0, 0] - 2 / 3 for dt in (1 / 32, 1 / 64))
    assert coarse / fine == pytest.approx(4, rel=0.15)


def test_hodgkin_huxley_keeps_every_path_at_long_steps():
    ds = models.hodgkin_huxley().solve(scheme=SCHEME, dt=0.4, paths=4000)
    assert not ds.status.any()
    assert ds.y[:, -1, 0].mean() == pytest.approx(-61.1, abs=1.2)  # Euler's, with 22,000 steps


def test_rough_bergomi_with_the_defaults():
    def of(y, t):
        return np.array([100 * np.exp(y[0]), max(100 * np.exp(y[0]) - 100, 0)])

    found = kst.expect(*models.rough_bergomi()[:2], [0, 1], of, dt=1 / 16, paths=2**16, seed=1)
    assert found.scheme == SCHEME
    np.testing.assert_allclose(found.value[-1], [100, 6.64], atol=0.15)


def test_kuramoto_sivashinsky_follows_a_fine_explicit_run():
    model = models.kuramoto_sivashinsky()._replace(end=5)
    path = {"brownian": kst.BrownianPath(np.linspace(0, 5, 2001), 128, seed=1), "seed": None}
    ours, fine = model.solve(**path), model.solve(scheme="heun", dt=1 / 400, **path)
    assert (ours.scheme, ours.backend) == (SCHEME, "compiled")
    errors = [float((x.y - fine.y)[0, -1].std()) for x in (ours, model.solve(dt=0.025, **path))]
    assert 3 * errors[1] < errors[0] < 0.01


def test_a_stencil_with_edges_is_not_passed_off_as_solved():
    def drift(u, t):
        return 1000 * np.diff(np.concatenate([[0], u, [0]]), 2)

    sde = kst.SDE(drift, lambda u, t: 0.1, noise="diagonal")
    with pytest.warns(kst.AccuracyWarning, match="a fast part beside"):
        ends(sde, np.ones(40), 1, 0.05)
    rates = 1000 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    found = kst.solve(sde, np.ones(40), [0, 1], dt=0.05, paths=100, seed=1).y[:, -1].mean("path")
    np.testing.assert_allclose(found, linalg.expm(rates).sum(axis=1), atol=0.01)


def test_fast_noise_that_drives_a_slow_state_gets_a_warning():
    sde = kst.SDE(lambda y, t: np.array([y[1], -1000 * y[1]]), lambda y, t: np.array([[0], [1e3]]))
    with pytest.warns(kst.AccuracyWarning, match="too much variance"):
        ends(sde, [0, 0], 1, 0.05)


def test_both_searches_take_it_where_the_linear_part_limits_the_step():
    rates = 2 * np.cos(2 * np.pi * np.arange(64) / 64) - 2
    sde = kst.SDE(lambda u, t: 1e4 * laplacian(u), lambda u, t: 0.1, noise="diagonal")
    found = kst.expect(sde, np.zeros(64), [0, 1], lambda u, t: u.var(), rtol=0.02, seed=1)
    assert found.scheme == SCHEME
    assert found.value[-1] == pytest.approx(
        0.01 * variance(1e4 * rates[1:], 1).sum() / 64, rel=0.02
    )
    assert kst.solve(sde, np.cos(np.arange(64)), [0, 1], atol=0.01, seed=1).scheme == SCHEME
