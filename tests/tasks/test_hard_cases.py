"""Problems on which coarse grids miss the same thing and agree. Each has an exact answer."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, special, stats

import kst
from known_means import black

BROWNIAN = kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0)
STOCK = kst.SDE(lambda S, t: 0 * S, lambda S, t: 0.2 * S)


def mean(sde, y0, end, of=None, **options):
    return kst.expect(sde, y0, [0, end], of, seed=1, **options).value[-1].item()


def last(sde, y0, end, paths=20_000, **options):
    return kst.solve(sde, y0, [0, end], paths=paths, seed=1, **options).isel(time=-1)


# Forcing


def test_one_day_of_high_volatility():
    sde = kst.SDE(lambda S, t: 0 * S, lambda S, t: S * (1.2 if 40 / 365 <= t < 41 / 365 else 0.2))
    exact = black(100, np.sqrt(0.2**2 / 2 + (1.2**2 - 0.2**2) / 365))
    assert abs(mean(sde, 100.0, 0.5, lambda S, t: max(S - 100, 0), atol=0.01) - exact) < 0.01


def test_a_switch_at_any_time():
    sde = kst.SDE(lambda y, t, at: 1.0 if t < at else 0.0, lambda y, t: 0.1, params={"at": 0.0})
    for at in np.arange(1, 100, 7) / 100:
        assert abs(mean(sde, 0.0, 1, atol=1e-3, params={"at": at}) - at) < 1e-3


def test_a_spike_in_a_table():
    days, forcing = np.arange(1461.0), -30.0 * (np.arange(1461) == 1234)
    sde = kst.SDE(lambda T, t: np.interp(t, days, forcing) - T / 300, lambda T, t: 0.01)
    ends = kst.solve(sde, 0.0, days[::365], atol=0.01, paths=4000, seed=1).y[:, -1]
    assert abs(ends.mean() + 30 * np.exp(-(1460 - 1234) / 300)) < 0.01


def test_a_smooth_pulse():
    def pulse(y, t):
        return np.exp(-(((t - 6.13) / 0.01) ** 2)) / (0.01 * np.pi**0.5)

    sde = kst.SDE(pulse, lambda y, t: 0.1)
    assert abs(mean(sde, 0.0, 10, atol=0.01) - 1) < 0.01


def test_whole_periods():
    sde = kst.SDE(lambda y, t: np.cos(2 * np.pi * t), lambda y, t: 0.1)
    assert abs(mean(sde, 0.0, 32, atol=0.01)) < 0.01
    end = last(sde, 0.0, 256, 100, atol=0.01, save_noise=True)
    assert abs(end.y - 0.1 * end.W).max() < 0.01


def test_a_yield_curve_in_a_running_value():
    """Hull and White's short rate gives back the discount factor of its curve."""
    knots = np.array([0, 0.13, 0.37, 0.71, 1.3, 2.2, 3.1, 4.4])
    forward = np.array([0.05, 0.0475, 0.0425, 0.04, 0.035, 0.033, 0.036, 0.039])

    def rate(x, t):
        convexity = 0.02 * (1 - np.exp(-0.05 * t)) ** 2
        return x + forward[np.searchsorted(knots, t, side="right") - 1] + convexity

    sde, owed = kst.SDE(lambda x, t: -0.05 * x, lambda x, t: 0.01), kst.Running("sum", rate)
    found = mean(sde, 0.0, 5, lambda x, t, owed: np.exp(-owed), observe={"owed": owed}, atol=1e-4)
    assert abs(found - np.exp(-forward @ np.diff([*knots, 5]))) < 1e-4


def test_a_barrier_for_one_week():
    """The log price is carried through the week by the method of images."""
    x, h = np.linspace(np.log(0.95), 1.2, 3001, retstep=True)
    before, after = x[:, None], x[None, :]

    def density(move, time):
        return stats.norm.pdf(move, -0.02 * time, 0.2 * time**0.5)

    survives = -np.expm1(-2 * (before - x[0]) * (after - x[0]) / (0.04 * 0.02))
    put = black(100 * np.exp(x), 0.2 * 0.47**0.5) + 100 - 100 * np.exp(x)
    exact = density(x, 0.51) @ (density(after - before, 0.02) * survives) @ put * h * h
    found = mean(
        STOCK, 100.0, 1, lambda S, t, stopped: 0.0 if stopped else max(100 - S, 0),
        stop=lambda S, t: S - 95 if 0.51 <= t <= 0.53 else 1e3, atol=0.02,
    )  # fmt: skip
    assert abs(found - exact) < 0.02


# A generous horizon


def test_the_side_on_which_a_path_leaves():
    found = mean(
        BROWNIAN, 0.0, 1e4, lambda y, t: y > 0, stop=lambda y, t: min(y + 1, 3 - y), atol=0.02
    )
    assert abs(found - 1 / 4) < 0.02


def test_a_discounted_passage():
    found = mean(
        kst.SDE(lambda y, t: 1.0, lambda y, t: 0.5), 0.0, 1000,
        lambda y, t, stop_time: np.exp(-3 * stop_time), stop=lambda y, t: 1 - y, atol=0.01,
    )  # fmt: skip
    assert abs(found - np.exp(4 - 4 * 2.5**0.5)) < 0.01


def test_a_long_stay_between_walls():
    boxed = kst.SDE(BROWNIAN.drift, BROWNIAN.diffusion, bounds=(0, 1))
    assert abs(mean(boxed, 0.5, 1e5, lambda y, t: y * y, atol=0.02) - 1 / 3) < 0.02


# Every saved variable, at every point


def test_a_stopping_time_has_its_mean():
    """Siegert's formula."""
    sde = kst.SDE(lambda v, t: 2 - v, lambda v, t: 0.3)
    times = last(sde, 0.0, 10, stop=lambda v, t: 1 - v, atol=1e-3).stop_time
    exact = np.pi**0.5 * integrate.quad(special.erfcx, 1 / 0.3, 2 / 0.3)[0]
    assert abs(times.mean() / exact - 1) < 0.01


def test_a_running_mean_has_its_deviation():
    observe = {"average": kst.Running("mean", lambda S, t: S)}
    exact = 100 * np.sqrt(2 * (np.expm1(0.04) - 0.04) / 0.04**2 - 1)
    assert abs(last(STOCK, 100.0, 1, rtol=1e-3, observe=observe).average.std() / exact - 1) < 0.02


def test_a_resonance_in_a_sweep():
    def size(w):
        return 0.1 + np.exp(-((w - 1.5) ** 2) / 0.05)

    w = xr.DataArray(np.linspace(0, 4, 41), dims="w")
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t, w: size(w) * y, params={"w": w})
    end = last(sde, 1.0, 1, 2000, rtol=1e-3, save_noise=True)
    exact = np.exp(size(w) * end.W - size(w) ** 2 / 2)
    assert (((end.y - exact) ** 2).mean("path") / (exact**2).mean("path")).max() ** 0.5 < 1e-3


def test_a_variable_that_cannot_be_followed_raises_unless_the_caller_gives_dt():
    observe = {"flutter": lambda S, t: np.sin(1e15 * S)}
    with pytest.raises(ValueError, match=r"states are within rtol=0.01.*`flutter`"):
        last(STOCK, 100.0, 1, 1000, rtol=0.01, observe=observe)
    with pytest.warns(kst.AccuracyWarning, match="`flutter`"):
        end = last(STOCK, 100.0, 1, 1000, rtol=0.01, dt=0.5, observe=observe, save_noise=True)
    assert ((end.y - 100 * np.exp(0.2 * end.W - 0.02)) ** 2).mean() ** 0.5 < 1


@pytest.mark.slow
def test_long_stable_steps_that_never_leave_a_well_are_not_trusted():
    def energy(x):
        return x**4 / 4 - x**2 / 2 + 0.1 * x

    sde = kst.SDE(
        lambda y, t: [y[1], y[0] - y[0] ** 3 - 0.1 - 0.02 * y[1]], lambda y, t: [[0], [0.1]]
    )
    x = np.linspace(-3, 3, 601)
    exact = np.average(x, weights=np.exp(-energy(x) / 0.25))
    assert abs(mean(sde, [-1.0, 0.0], 2000, lambda y, t: y[0], atol=0.1) - exact) < 0.1


# What a sample does not show


@pytest.mark.slow
def test_a_heavy_tail_is_sampled_until_its_error_can_be_trusted():
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: y)
    with warnings.catch_warnings(record=True, action="always") as doubts:  # of one giant path
        runs = [
            kst.expect(sde, 1.0, [0, 1], lambda y, t: y**3, rtol=0.1, seed=k) for k in range(20)
        ]
    assert sum(abs(run.value[-1] / np.exp(3) - 1) <= 0.1 for run in runs) >= 19
    assert len(doubts) <= 3


@pytest.mark.parametrize("constant", [0, 1])
def test_a_tail_that_is_too_heavy_is_refused(constant):
    with pytest.raises(ValueError, match="heavy tail"):
        mean(BROWNIAN, 0.0, 1, lambda y, t: np.exp(7 * y - 24.5) + constant, atol=0.1)


def test_a_rare_hit_behind_an_observed_value():
    observe = {"hit": lambda S, t: 1.0 * (S > 220)}
    found = mean(STOCK, 100.0, 1, lambda S, t, hit: hit, observe=observe, rtol=0.1)
    assert abs(found / stats.norm.sf(np.log(2.2), -0.02, 0.2) - 1) < 0.1


@pytest.mark.parametrize("unit", [1e160, 1e-170])
def test_a_scale_whose_square_is_out_of_range(unit):
    sde = kst.SDE(lambda y, t: -y, lambda y, t: unit)
    assert abs(mean(sde, unit, 1, rtol=0.01) / unit * np.e - 1) < 0.01
    assert abs(last(sde, unit, 1, rtol=0.01).y.values.mean() / unit * np.e - 1) < 0.05


def test_a_scheme_that_takes_the_stiffness_away_is_audited_on_the_whole_drift():
    """The stationary density of this equation is proportional to exp(-x**2 - x**4 / 2)."""
    x = np.linspace(-5, 5, 2001)
    exact = np.average(x**2, weights=np.exp(-(x**2) - x**4 / 2))
    sde = kst.SDE(lambda x, t: -x - x**3, lambda x, t: 1.0)
    found = kst.expect(sde, 0.0, [0, 300], lambda x, t: x * x, rtol=0.02, seed=1)
    assert found.value[-1] == pytest.approx(exact, rel=0.02)
