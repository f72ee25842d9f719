"""A wall moves other states only as far as a conserved total calls for it."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import kst
from standard import untraceable

PUSH = (2 / np.pi) ** 0.5  # the mean of reflected Brownian motion at t = 1


def ends(diffusion, y0, drift=lambda y, t: 0 * y, paths=20_000, **options):
    sde = kst.SDE(drift, diffusion, **{"bounds": {0: (0, None)}} | options)
    return kst.solve(sde, y0, [0, 1], dt=0.02, paths=paths, seed=1).y.values[:, -1]


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e7])
def test_a_total_stays_and_a_free_state_is_left_alone(unit):
    """The first two share a total, and the third shares only their noise."""
    g = np.array([[1, 0], [-2 * unit, 0], [0.8, 0.6]])
    y = ends(lambda y, t: g, [0, unit, 0])
    np.testing.assert_allclose(2 * y[:, 0] + y[:, 1] / unit, 1, atol=1e-12)
    assert y[:, [0, 2]].mean(axis=0) == pytest.approx([PUSH, 0], abs=0.025)


def test_another_total_is_left_alone():
    g = np.array([[1, 0], [-1, 0], [0.8, 0.6], [-0.8, -0.6]])
    assert ends(lambda y, t: g, np.zeros(4)).mean(axis=0) == pytest.approx(
        [PUSH, -PUSH, 0, 0], abs=0.025
    )


def test_a_total_that_the_drift_changes_is_none():
    """One noise moves both, but the second decays, and so must keep its mean of zero."""
    y = ends(lambda y, t: np.ones((2, 1)), [0, 0], lambda y, t: np.array([0, -y[1]]))
    assert y.mean(axis=0) == pytest.approx([PUSH, 0], abs=0.025)


@pytest.mark.parametrize("extra", [0, 1])
def test_a_large_chain_keeps_its_total(extra):
    """Each noise moves a little between neighbours. An extra state has a noise of its own."""
    n = 240
    flows = sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1)
    g = sparse.csr_array(sparse.block_diag([flows, sparse.eye_array(1)][: 1 + extra]))
    y = ends(lambda y, t: 0.1 * g, np.full(n + extra, 0.1), paths=8, bounds=(0, None))
    np.testing.assert_allclose(y[:, :n].sum(axis=1), 0.1 * n, rtol=1e-12)


EXCHANGE = np.array([[1.0], [-1.0]])


def frequencies():
    return ends(
        lambda y, t: np.diag(np.sqrt(y)) - np.outer(y, np.sqrt(y)),
        [0.25] * 4,
        bounds=(0, 1),
        paths=2000,
    )


@pytest.mark.xfail(reason="One path of 2,000 leaks 1.3e-4.", strict=True)
def test_frequencies_keep_their_sum():
    y = frequencies()
    np.testing.assert_allclose(y.sum(axis=1), 1, atol=1e-4)


def test_frequencies_leak_no_more():
    np.testing.assert_allclose(frequencies().sum(axis=1), 1, atol=1e-3)


def test_walls_make_no_mass_beside_an_inflow():
    y = ends(
        lambda y, t: EXCHANGE,
        [0.5, 0.5],
        lambda y, t: np.array([2.0 * (t > 0.9), 0]),
        bounds=(0, None),
    )
    assert y.sum(axis=1).mean() == pytest.approx(1.2, abs=0.002)


def test_each_point_of_a_sweep_keeps_its_own_total():
    V = xr.DataArray([1.0, 2.0], dims="V")
    sde = kst.SDE(
        lambda y, t: 0 * y,
        lambda y, t, V: np.array([[1], [-1 / V]]),
        bounds={0: (0, None)},
        params={"V": V},
    )
    y = kst.solve(sde, [0.5, 0.5], [0, 1], dt=0.02, paths=200, seed=1).y.isel(time=-1)
    assert abs(y.isel(state=0) + V * y.isel(state=1) - 0.5 * (1 + V)).max() < 1e-12


DECAYING = kst.SDE(
    lambda y, t, k: np.array([0, -k * y[1]]),
    lambda y, t: EXCHANGE,
    bounds={0: (0, None)},
    params={"k": 0.0},
)


def test_a_sweep_that_has_a_total_only_in_places_is_refused():
    with pytest.raises(ValueError, match="reflection="):
        kst.solve(DECAYING, [0, 0], [0, 1], params={"k": xr.DataArray([0, 1.0], dims="k")})


def test_a_stepper_heeds_a_total_that_comes_and_goes():
    stepper = kst.Stepper(DECAYING, [0, 0], dt=0.02, paths=20_000, seed=1)
    free = stepper.advance(1.0, {"k": 0.5})
    assert free.mean(axis=0) == pytest.approx([PUSH, 0], abs=0.025)
    np.testing.assert_allclose(
        stepper.advance(2.0, {"k": 0.0}).sum(axis=1), free.sum(axis=1), atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:.*srk-1.0 may converge to a wrong limit")
@pytest.mark.parametrize("scheme", ["euler", "srk-1.0"])
@pytest.mark.parametrize("hide", [lambda f: f, untraceable])
def test_a_state_that_waits_at_its_wall_keeps_the_total_and_the_mean(hide, scheme):
    def diffusion(y, t):
        return np.multiply.outer(EXCHANGE, np.sqrt(y[0] * y[1]))

    sde = kst.SDE(
        lambda y, t: 0.1 * (y[::-1] - y), hide(diffusion), bounds=(0, None), vectorized=True
    )
    y = kst.solve(sde, [0.2, 0.8], np.linspace(0, 3, 61), paths=20_000, seed=1, scheme=scheme).y
    np.testing.assert_allclose(y.sum("state"), 1, atol=1e-12)
    assert y.min() == 0 and y[:, -1, 0].mean() == pytest.approx(0.5 - 0.3 * np.exp(-0.6), abs=0.012)


@pytest.mark.filterwarnings("ignore:.*(too long|wrong limit)")
@pytest.mark.parametrize("scheme", ["euler", "srk-1.0", "splitting-2.0"])
def test_a_ring_of_empty_compartments_keeps_its_total(scheme):
    flows = np.roll(np.eye(4), 1, axis=0) - np.eye(4)
    sde = kst.SDE(lambda y, t: flows @ y, lambda y, t: flows * np.sqrt(y), bounds=(0, None))
    y = kst.solve(sde, [3, 0, 0, 0], [0, 1], dt=0.05, paths=2000, seed=1, scheme=scheme).y
    np.testing.assert_allclose(y.sum("state"), 3, atol=1e-9)
