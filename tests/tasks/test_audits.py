"""Where a method's own estimate of its error misleads, something independent notices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import kst
import random_equations
from kst.tasks.derivatives import audit
from kst.tasks.derivatives.runs import Runs
from kst_structured.splitting import Splitting20

BROWNIAN = kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0)
STOCK = kst.SDE(lambda S, t: 0 * S, lambda S, t, s: s * S, params={"s": 0.2})
GENE = kst.SDE(lambda x, t: 2 * x * (1 - x), lambda x, t: np.sqrt(x * (1 - x)), bounds=(0, 1))


def last(sde, y0, end, of=None, **options):
    return kst.expect(sde, y0, [0, end], of, seed=3, **options).isel(time=-1).squeeze()


def slope(name, *problem, **options):
    return last(*problem, wrt=[name], **options)[f"d_{name}"].values


# Means


def test_a_root_that_is_bent():
    sde = kst.SDE(lambda x, t: 0.2 - x, lambda x, t: np.sqrt(x) + 0.8 * x, bounds=(0, None))
    assert abs(last(sde, 0.2, 3, atol=0.004).value - 0.2) < 0.004


@pytest.mark.slow
def test_a_power_below_a_half():
    """The chance that it has been absorbed is an incomplete gamma function."""
    sde = kst.SDE(lambda x, t: 0.0, lambda x, t: x**0.25, bounds=(0, None))
    found = last(sde, 1.0, 1, lambda x, t: min(x, 1e-9) * 1e9, atol=1e-3).value
    assert abs(found - special.gammainc(2 / 3, 8 / 9)) < 1.5e-3


CROWDED = kst.SDE(lambda x, t: 0.5 - x, lambda x, t: np.sqrt(2 * x), bounds=(0, None))


@pytest.mark.parametrize("accuracy", [{"atol": 0.01}, {"paths": 2**14}])
def test_a_jump_of_the_payoff_where_paths_crowd(accuracy):
    found = last(CROWDED, 0.5, 2, lambda x, t: x < 2e-3, **accuracy).value
    scale = -np.expm1(-2) / 2
    assert abs(found - stats.ncx2.cdf(2e-3 / scale, 1, 0.5 * np.exp(-2) / scale)) < 0.01


def test_a_logarithm_where_paths_crowd():
    scale = -np.expm1(-2) / 2
    right = stats.ncx2(1, 0.5 * np.exp(-2) / scale, scale=scale).expect(np.log)
    assert abs(last(CROWDED, 0.5, 2, lambda x, t: np.log(x), atol=0.03).value - right) < 0.03


def test_one_that_is_too_near_the_zero_is_refused():
    with pytest.raises(ValueError, match="Move the jump inwards"):
        last(CROWDED, 0.5, 2, lambda x, t: x < 1e-9, atol=0.01)


def test_a_projection_that_is_a_wall():
    """The law in the ball becomes uniform."""
    options = {"noise": "diagonal", "project": lambda y, t: y / max(1, np.linalg.norm(y))}
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: np.ones(3), **options)
    assert abs(last(sde, np.zeros(3), 2, lambda y, t: y @ y, atol=0.008).value - 0.6) < 0.008


@pytest.mark.parametrize("accuracy", [{"atol": 0.01}, {"paths": 2**12}])
@pytest.mark.parametrize(
    "pulse", [lambda c: stats.norm.pdf(c, 1.7123, 1e-6), lambda c: 1e7 * (0 <= c - 1.7 < 1e-7)]
)
def test_a_pulse_that_a_clock_among_the_states_times(pulse, accuracy):
    noise = np.array([0, 0.1])
    sde = kst.SDE(lambda y, t: np.array([2, 2 * pulse(y[0])]), lambda y, t: noise, noise="diagonal")
    assert abs(last(sde, [1, 0], 1, lambda y, t: y[1], **accuracy).value - 1) < 0.02


@pytest.mark.parametrize(("width", "is_traced"), [(1e-8, True), (3e-4, False)])
def test_a_pulse_in_the_history(width, is_traced):
    def history(t):
        is_traced or calls.append(t)
        return (0 < t + 1.3 < width) / width

    calls, sde = [], kst.SDE(lambda y, t, past: past(2.0), lambda y, t: 0.1)
    assert abs(last(sde, 0.0, 2, history=history, atol=0.01).value - 1) < 0.01


@pytest.mark.slow
def test_forcing_that_cannot_all_be_found_is_refused():
    sde = kst.SDE(lambda y, t: 1.0 * (t * 1e7 % 1 < 0.3), lambda y, t: 1.0)
    with pytest.raises(ValueError, match=r"cannot be established.*Give its `breaks`"):
        last(sde, 0.0, 1, atol=0.01)


def test_a_noise_that_jumps():
    """Keilson and Wellner's oscillating Brownian motion."""
    sde = kst.SDE(lambda x, t: 0.0, lambda x, t: 3.0 if x > 0 else 1.0)
    assert abs(last(sde, 0.0, 1, lambda x, t: x > 0, atol=0.008).value - 0.25) < 0.008


@pytest.mark.parametrize("accuracy", [{"atol": 0.01}, {"paths": 100}])
def test_in_a_stratonovich_equation_it_is_refused(accuracy):
    sde = kst.SDE(lambda x, t: 0.0, lambda x, t: 3.0 if x > 0.3 else 1.0, calculus="stratonovich")
    with pytest.raises(ValueError, match="Smooth the jump"):
        last(sde, 0.0, 1, **accuracy)


def test_a_steep_stratonovich_noise():
    """The solution is a function of W, whose slope is the noise."""

    def noise(x, t):
        return 2 + np.tanh((x - 0.2) / 0.05)

    def half(way):
        def slopes(z, y):
            return way * noise(y[0], 0), y[0] * stats.norm.pdf(z)

        return integrate.solve_ivp(slopes, [0, 9], [0, 0], rtol=1e-9, atol=1e-11).y[1, -1]

    sde = kst.SDE(lambda x, t: 0.0, noise, calculus="stratonovich")
    assert abs(last(sde, 0.0, 1, atol=0.015).value - half(1) - half(-1)) < 0.015


def test_a_plain_scheme_exposes_a_structured_one_that_is_wrong_at_every_step():
    class Biased(Splitting20):
        def step(self, sde, y, t, dt, noise):
            return super().step(sde, y, t, dt, noise) + 0.2 * dt

    sde = kst.SDE(lambda x, t: 1 - x, lambda x, t: 0.3 * np.sqrt(x), bounds=(0, None))
    with pytest.raises(ValueError, match="another mean"):
        last(sde, 1.0, 1, atol=0.01, scheme=Biased())


def test_the_echo_of_a_pulse_too_brief_for_any_audit():
    def drift(y, t, past):
        return np.array([1e6 * (0 < t - 0.2 < 1e-6) - 1e6 * (2e-6 < t - 0.2 < 3e-6), past(0.61, 0)])

    sde = kst.SDE(drift, lambda y, t: np.array([0, 1e-8]), noise="diagonal")
    assert abs(last(sde, [0, 0], 1, lambda y, t: y[1] / 2e-6, atol=0.02).value - 1) < 0.02


def test_a_large_jump_that_the_first_paths_lack():
    jump = kst.Event("jump", rate=2e-5, then=lambda x, t: x + 2500)
    sde = kst.SDE(lambda x, t: 0.0, lambda x, t: 0.3, events=[jump])
    assert abs(last(sde, 0.0, 1, atol=0.02).value - 0.05) < 0.02


def test_a_relative_tolerance_on_a_zero_is_refused():
    with pytest.raises(ValueError, match=r"may still be zero\. Give an `atol`"):
        last(BROWNIAN, 0.0, 1, rtol=0.05)


def test_jumps_alone_need_no_search():
    decay = kst.Event("decay", rate=lambda y, t: y, then=lambda y, t: y - 1)
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 0.0, events=[decay])
    found = kst.solve(sde, 1000.0, [0, 1], paths=2000, rtol=1e-9, seed=1)
    assert not found.error.any()
    assert abs(found.y[:, -1].mean() - 1000 / np.e) < 1.2


def test_a_fit_from_a_guess_at_which_no_tolerance_could_be_met():
    price = 200 * special.ndtr(0.15) - 100
    options = {"fit": ["s"], "params": {"s": 6.0}, "atol": 0.02, "seed": 1}
    found = kst.calibrate(STOCK, 100.0, [0, 1], lambda S, t: max(S - 100, 0), [price], **options)
    assert abs(found.s - 0.3) < 0.002


# Derivatives


def test_a_chance_of_fixation():
    """By Kimura's formula."""
    right = 4 * np.exp(-1.2) / -np.expm1(-4)
    assert slope("y0", GENE, 0.3, 16, atol=0.01) == pytest.approx(right, rel=0.1)


def test_without_its_audit_that_slope_is_lost(monkeypatch):
    monkeypatch.setattr(audit, "is_refuted", lambda *_: False)
    assert abs(slope("y0", GENE, 0.3, 16, atol=0.01)) < 0.1


@pytest.mark.parametrize("of", [lambda x, t: x / abs(x) / 2, lambda x, t: np.clip(1e7 * x, 0, 1)])
def test_a_jump_without_a_comparison(of):
    found = slope("y0", BROWNIAN, 0.5, 1, of, atol=0.01)
    assert found == pytest.approx(stats.norm.pdf(0.5), rel=0.05)


def test_many_slopes_are_audited_together():
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: np.ones(6), noise="diagonal")
    found = slope("y0", sde, np.zeros(6), 1, lambda y, t: np.sum(y / abs(y)) / 2, atol=0.02)
    assert_allclose(found, stats.norm.pdf(0), rtol=0.1)


def test_the_knots_of_a_flat_table():
    knots = np.linspace(0, 1, 41)
    sde = kst.SDE(lambda x, t, v: np.interp(t, knots, v), lambda x, t: 1, params={"v": 0 * knots})
    assert_allclose(slope("v", sde, 0.0, 1, atol=0.01)[1:-1], 1 / 40, rtol=0.01)


@pytest.mark.parametrize("accuracy", [{"atol": 0.01}, {"paths": 256}])
def test_the_response_to_a_wave_of_no_amplitude(accuracy):
    sde = kst.SDE(lambda x, t, a: -x + a * np.sin(40 * t), lambda x, t: 1.0, params={"a": 0.0})
    right = (np.sin(400) - 40 * np.cos(400)) / 1601
    assert abs(slope("a", sde, 0.0, 10, **accuracy) - right) < 0.001


def test_a_digital_of_a_skewed_price():
    found = slope("y0", STOCK, 100.0, 9, lambda S, t: S > 5, params={"s": 1.0}, atol=3e-3)
    assert found == pytest.approx(stats.norm.pdf((np.log(20) - 4.5) / 3) / 300, rel=0.07)


def test_a_lag_beyond_the_span_has_no_effect():
    sde = kst.SDE(lambda y, t, past, lag: -past(lag), lambda y, t: 0.1, params={"lag": 7.0})
    assert abs(slope("lag", sde, 1.0, 2, dt=0.1, paths=64)) < 1e-9


RESTLESS = kst.SDE(
    lambda x, t, push: push - x - x**3, lambda x, t: np.sqrt(0.5 + 0.1 * x**2), params={"push": 0.0}
)


def settled_mean(push):
    """Of that equation, from its stationary density."""
    x = np.linspace(-6, 6, 4001)
    variance = 0.5 + 0.1 * x**2
    exponent = integrate.cumulative_trapezoid(2 * (push - x - x**3) / variance, x, initial=0)
    return np.average(x, weights=np.exp(exponent - exponent.max()) / variance)


@pytest.mark.parametrize("accuracy", [{"atol": 0.005}, {"paths": 4096}])
def test_the_slope_of_a_mean_that_is_right_at_any_step(accuracy):
    right = (settled_mean(1e-4) - settled_mean(-1e-4)) / 2e-4
    assert slope("push", RESTLESS, 0.0, 150, **accuracy) == pytest.approx(right, rel=0.05)


def test_on_the_steps_of_that_mean_it_is_wrong(monkeypatch):
    monkeypatch.setattr(Runs, "finer", lambda self, *_: self)
    right = (settled_mean(1e-4) - settled_mean(-1e-4)) / 2e-4
    assert slope("push", RESTLESS, 0.0, 150, atol=0.005) > 1.2 * right


def test_a_rate_that_only_the_slope_feels():
    """The state rests, so any step gives its mean."""
    sde = kst.SDE(lambda x, t: -2 * x, lambda x, t: 0.0)
    assert slope("y0", sde, 0.0, 2, paths=16) == pytest.approx(np.exp(-4), rel=0.03)


def test_hits_that_the_search_for_a_width_does_not_see():
    death = kst.Event("death", rate=lambda x, t: x**4 / 1e6, then="stop")
    sde = kst.SDE(lambda x, t, push: push, lambda x, t: 1.0, params={"push": 0.0}, events=[death])
    found = last(sde, 0.0, 1, lambda x, t: x > 3.6, atol=3e-5, wrt=["push"])
    assert found.d_push == pytest.approx(stats.norm.pdf(3.6), rel=0.35)
    assert abs(found.d_push - stats.norm.pdf(3.6)) < 3.5 * found.d_push_standard_error


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6])
def test_random_equations(seed):
    assert random_equations.slope(random_equations.case(seed)) <= 1


@pytest.mark.parametrize("accuracy", [{"atol": 1e-3}, {"paths": 2**14}])
def test_a_window_that_is_narrower_than_a_band(accuracy):
    found = slope("w", BROWNIAN, 0.0, 1, lambda x, t, w: abs(x) < w, params={"w": 0.02}, **accuracy)
    assert found == pytest.approx(2 * stats.norm.pdf(0.02), rel=0.12)


def test_a_quadrant_of_two_motions_that_are_nearly_one():
    def noise(y, t, r):
        return np.array([[1, 0], [r, np.sqrt(1 - r * r)]])

    sde = kst.SDE(lambda y, t: 0 * y, noise, params={"r": 0.999})
    found = slope("r", sde, [0, 0], 1, lambda y, t: (y[0] > 0) * (y[1] > 0), atol=1e-3)
    assert found == pytest.approx(1 / (2 * np.pi * np.sqrt(1 - 0.999**2)), rel=0.12)


def test_the_time_of_a_jump_in_the_history():
    sde = kst.SDE(lambda y, t, past: past(1.0), lambda y, t: 0.1, params={"c": -0.6})
    found = slope("c", sde, 0.0, 0.8, history=lambda t, c: 1.0 * (t > c), atol=2e-3)
    assert found == pytest.approx(-1)


def timed(pulse, rate, **options):
    """The first state gains what a function of the second gives."""

    def drift(y, t, k):
        return np.array([pulse(y[1]), k * rate(y[1])])

    noise = np.array([0.1, 0])
    return kst.SDE(drift, lambda y, t: noise, noise="diagonal", params={"k": 1.0}, **options)


def first(y, t):
    return y[0]


def test_the_rate_of_a_clock():
    sde = timed(lambda c: 100.0 * (1.3 < c < 1.31), lambda c: 2)
    assert slope("k", sde, [0, 0], 1, first, atol=2e-3) == pytest.approx(-0.5, rel=0.02)


def test_a_clock_that_dates_reset():
    reset = kst.Event("dose", at=[0.77, 1.61], then=lambda y, t: np.array([y[0], 0]))
    sde = timed(lambda c: 1e6 * (0.3 < c < 0.3 + 1e-6), lambda c: 1, events=[reset])
    assert abs(last(sde, [0, 0], 2.4, first, atol=0.01).value - 3) < 0.01


def test_a_switch_that_moves_by_whole_steps():
    sde = timed(lambda c: 1.0 * (c > 0.5), lambda c: -c)
    assert slope("k", sde, [0, 1], 2, first, paths=4096) == pytest.approx(-np.log(2), rel=0.05)


def test_a_pulse_that_three_grids_count_alike():
    sde = timed(lambda c: 50.0 * (0.5 < c < 0.51), lambda c: -c)
    assert abs(last(sde, [0, 1], 2, first, atol=0.01).value - 50 * np.log(1.02)) < 0.01


def test_an_inflow_that_is_nearly_zero():
    sde = kst.SDE(lambda x, t, a: a, lambda x, t: np.sqrt(x), bounds=(0, None), params={"a": 1e-4})
    assert slope("a", sde, 0.05, 1, atol=5e-3) == pytest.approx(1, rel=0.1)


def test_given_paths_warn_of_a_heavy_tail():
    with pytest.warns(kst.AccuracyWarning, match="heavy tail"):
        last(STOCK, 1.0, 25, params={"s": 1.0}, paths=4096)
