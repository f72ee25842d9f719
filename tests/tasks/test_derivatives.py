"""`wrt`, against closed forms: jumps of each kind, second derivatives, units and sweeps."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import known_means as known
import kst
from known_means import slope_of

STOCK = kst.SDE(lambda S, t: 0 * S, lambda S, t: 0.2 * S)
BROWNIAN = kst.SDE(lambda y, t, pull: pull, lambda y, t: 1.0, params={"pull": 0.0})


def assert_right(found, name, exact, method="", precision=0.05):
    """At the last time, within its stated errors, which are a small share of it."""
    value, error, bias = (found[name + x].isel(time=-1) for x in ("", "_standard_error", "_bias"))
    value, allowed = value.values.squeeze(), (4 * error + 2 * bias).values.squeeze()
    assert np.all(np.abs(value - exact) <= allowed + 1e-6 * np.abs(exact)), (value, allowed)
    assert np.all(allowed <= 4 * precision * np.max(np.abs(exact))), allowed
    assert json.loads(found.derivatives)[name].startswith(method)


def expect(sde, y0, end, of=None, **options):
    return kst.expect(sde, y0, [0, end], of, seed=1, **options)


@pytest.mark.parametrize("name", [x for x in known.GREEKS if "autocall" not in x])
def test_greeks_are_within_their_errors(name):
    misses, noise = known.misses_of_greek(name, range(3), rtol=5e-3)
    assert misses.max() < 1.5 and noise.max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", known.GREEKS)
def test_greeks_are_within_their_errors_in_nine_runs_of_ten(name):
    misses, _ = known.misses_of_greek(name, range(100), rtol=5e-3)
    assert np.sum(misses <= 1) >= 90


def test_the_vegas_of_a_grid_are_those_of_kolmogorovs_equation():
    problem = known.volatility_grid()
    found, nodes = problem.expect(atol=0.01, wrt="nodes", seed=1), problem.sde.params["nodes"]
    for chosen in np.s_[4, 4], np.s_[0, 5], np.s_[8, 3]:
        way = np.zeros((10, 10))
        way[chosen] = 1
        exact = slope_of(lambda x, way=way: known.local_call(nodes + (x - 1) * way), 1.0)
        one = found.isel(nodes_dim_0=chosen[0], nodes_dim_1=chosen[1])
        assert_right(one, "d_nodes", exact, "reverse", precision=0.2)


@pytest.mark.slow
def test_an_autocall_has_all_its_deltas_in_reverse():
    found = known.autocall(4).expect(wrt="y0", dt=0.25, scheme="weak-2.0", paths=2**15, seed=1)
    delta = slope_of(lambda x: known.autocall(4, x).exact, 100)
    assert_right(found, "d_y0", np.full(4, delta), "reverse, smoothed")


def test_a_jump_behind_observe_and_one_behind_project():
    paid = {"paid": lambda S, t: 1.0 * (S > 110)}
    found = expect(STOCK, 100.0, 1, lambda S, t, paid: paid, observe=paid, atol=0.01, wrt="y0")
    assert_right(found, "d_y0", stats.norm.pdf(np.log(1.1) / 0.2 + 0.1) / 20, "forward, smoothed")
    phase = kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0, project=lambda y, t: y % (2 * np.pi))
    exact = 1 - 2 * np.pi * stats.norm.pdf(0.5 + 2 * np.pi * np.arange(-2, 3)).sum()
    assert_right(expect(phase, 0.5, 1, atol=0.01, wrt="y0"), "d_y0", exact, "differences")


@pytest.mark.parametrize("jump", [lambda x: x > 100, lambda x: np.floor(min(x, 150) / 100)])
def test_a_narrow_jump_beside_a_wide_slope(jump):
    fixing, width = {"fixing": kst.Running("mean", lambda S, t: S, at=[1 / 252])}, 0.2 / 252**0.5
    options = {"observe": fixing, "atol": 0.01, "wrt": "y0"}
    found = expect(STOCK, 100.0, 1, lambda S, t, fixing: S + jump(fixing), **options)
    assert_right(found, "d_y0", 1 + stats.norm.pdf(width / 2) / (100 * width), precision=0.01)


@pytest.mark.parametrize("guess", [0.0, 0.05 - 0.02 - 0.03])
@pytest.mark.parametrize("jump", [lambda x, t: x > 0, lambda x, t: np.ceil(np.tanh(x))])
def test_a_force_near_zero_in_newtons(guess, jump):
    params = {"F": 1e-14 * guess}
    bead = kst.SDE(lambda x, t, F: (F - 1e-6 * x) / 1e-8, lambda x, t: 8.2e-13**0.5, params=params)
    found = expect(bead, 0.0, 0.05, jump, dt=1e-3, paths=2**14, scheme="sra-1.5", wrt="F")
    assert_right(found, "d_F", stats.norm.pdf(0) * 1e6 * -np.expm1(-5) / (8.2e-13 / 200) ** 0.5)


def test_a_parameter_at_the_zero_of_a_root():
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t, D: np.sqrt(2 * D), params={"D": 0.0})
    found = expect(sde, 0.0, 3, lambda y, t: y * y, paths=2**12, scheme="euler", wrt="D")
    assert_right(found, "d_D", 6.0, "differences")


@pytest.mark.parametrize("backend", ["auto", "python"])
def test_no_point_of_a_sweep_spoils_another(backend):
    starts = xr.DataArray([1e-7, 1.0], dims="start")
    options = {"scheme": "weak-2.0", "dt": 0.5, "paths": 256, "backend": backend}
    found = expect(STOCK, starts, 1, lambda S, t: S**3, wrt="y0", **options)
    assert_allclose(found.d_y0[:, -1, 0], 3 * np.exp(0.12) * starts**2, rtol=0.03)


@pytest.mark.parametrize("until", [0.5, 0.013])
def test_the_time_of_a_switch(until):
    params = {"until": until}
    sde = kst.SDE(lambda y, t, until: 1.0 if t < until else 0.0, lambda y, t: 0.1, params=params)
    assert_right(expect(sde, 0.0, 1, atol=1e-3, wrt="until"), "d_until", 1.0, precision=1e-3)


def test_the_point_of_exit_has_its_slope():
    sde = kst.SDE(lambda y, t, pull: pull, lambda y, t: 1.2, params={"pull": 0.2})
    found = expect(sde, 0.0, 15, stop=lambda y, t: min(1 - y, 1 + y), atol=0.01, wrt="pull")
    assert_right(found, "d_pull", 1 / 1.44 / np.cosh(0.2 / 1.44) ** 2, "forward")


def test_a_barrier_that_no_noise_moves():
    sde = kst.SDE(
        lambda y, t: np.array([y[1], 0]), lambda y, t: np.zeros((2, 1)), params={"level": 1.0}
    )
    options = {"stop": lambda y, t, level: level - y[0], "dt": 0.25, "paths": 2**18}
    found = expect(
        sde, lambda rng: [0, rng.normal()], 1, lambda y, t, stopped: stopped, wrt="level", **options
    )
    assert_right(found, "d_level", -stats.norm.pdf(1), "differences, since no noise")


def test_counts_of_an_event_that_is_tested_on_dates():
    sde = kst.SDE(BROWNIAN.drift, BROWNIAN.diffusion, params=BROWNIAN.params)
    sde.events = (kst.Event("low", at=[0.5, 1], when=lambda y, t: y),)

    def of(y, t, low_count):
        return np.array([low_count, low_count == 0])

    found = expect(sde, 0.0, 1, of, dt=0.5, paths=2**15, wrt="y0")
    densities = stats.norm.pdf(0, 0, [0.5**0.5, 1])
    assert_right(found, "d_y0", [-densities.sum(), densities.sum() / 2], "forward, smoothed")


def test_a_jump_where_many_paths_lie():
    options = {"dt": 1.0, "paths": 2**14, "wrt": "pull"}
    found = expect(BROWNIAN, 0.0, 1, lambda y, t: np.maximum(y, 0) > 0, **options)
    assert_right(found, "d_pull", stats.norm.pdf(0), "differences")


@pytest.mark.filterwarnings("ignore:.*too long")
def test_chaos_takes_differences_in_place_of_wild_slopes():
    """By symmetry, the sine has the mean zero."""

    def drift(y, t, pull):
        a, b = y
        return 6 * np.array([np.sin(a + pull) * np.cos(b), np.sin(b) * np.sin(a + 5 * t)])

    sde = kst.SDE(drift, lambda y, t: 2.0, noise="diagonal", params={"pull": 1.0})
    options = {"dt": 0.1, "paths": 2**12, "scheme": "euler", "wrt": "pull"}
    found = expect(sde, [0.0, 0.0], 30, lambda y, t, pull: 10 * pull + np.sin(y[1]), **options)
    assert_right(found, "d_pull", 10.0, "differences, since the slopes", precision=0.1)


def test_second_derivatives_by_arrays_have_the_axes_of_both():
    params = {"rates": np.array([[0.1], [0.3]]), "scale": 2.0}
    sde = kst.SDE(
        lambda y, t, rates: rates[:, 0] * y, lambda y, t: 0.1, noise="diagonal", states=["a", "b"],
        params=params,
    )  # fmt: skip
    wrt, growth = [("y0", "rates"), ("scale", "y0"), ("y0", "y0")], np.exp(0.4)
    options = {"dt": 1 / 16, "paths": 512, "scheme": "weak-2.0", "wrt": wrt}
    found = expect(sde, [1.0, 3.0], 1, lambda y, t, scale: scale * y[0] * y[1], **options)
    assert found.d_y0_rates.dims == ("time", "y0_state", "rates_dim_0_2", "rates_dim_1_2")
    assert list(found.y0_state_2.values) == ["a", "b"]
    assert_allclose(found.d_y0_rates[-1, ..., 0], growth * np.array([[6, 6], [2, 2]]), rtol=5e-3)
    assert_allclose(found.d_scale_y0[-1], growth * np.array([3, 1]), rtol=5e-3)
    assert_allclose(found.d_y0_y0[-1], 2 * growth * (1 - np.eye(2)), rtol=5e-3, atol=1e-9)


def test_a_complex_value_and_a_parameter_along_the_states():
    omega = xr.DataArray([2, 1], {"state": ["b", "a"]})
    sde = kst.SDE(
        lambda z, t, omega: 1j * omega * z, lambda z, t: 0.1, noise="complex", states=["a", "b"],
        params={"omega": omega},
    )  # fmt: skip
    found = expect(sde, [1 + 0j, 1], 1, dt=1 / 64, paths=256, scheme="heun", wrt="omega")
    assert list(found.omega_state.values) == ["a", "b"]
    assert_allclose(found.d_omega[-1], np.diag(1j * np.exp([1j, 2j])), atol=5e-3)


def test_a_repeated_entry_counts_once_and_shows_the_tuple():
    with pytest.warns(kst.AccuracyWarning, match=r"wrt=\[\('y0', 'y0'\)\]"):
        found = expect(BROWNIAN, 0.0, 1, paths=16, wrt=["y0", "y0"])
    assert "d_y0" in found and "d_y0_y0" not in found


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": [("y0", "y0", "y0")]}, "tuples of two"),
        ({"wrt": "pull", "params": {"pull": 1j}}, "real number or an array"),
    ],
)
def test_what_has_no_derivative_is_refused(options, message):
    with pytest.raises(TypeError, match=message):
        expect(BROWNIAN, 0.0, 1, paths=16, **options)


def test_by_the_time_of_a_dose_that_is_shorter_than_a_step():
    dosed = kst.SDE(
        lambda y, t, a: 100.0 * (a <= t < a + 0.01) - y, lambda y, t: 0.01, params={"a": 0.3}
    )
    found = kst.expect(dosed, 0.0, [0, 1], wrt=["a"], dt=0.1, paths=256, seed=1)
    assert found.d_a[-1].item() == pytest.approx(100 * (np.exp(-0.69) - np.exp(-0.7)), rel=0.01)


def test_many_noises_that_are_drawn_at_random():
    sde = kst.SDE(lambda y, t, a: -a * y, lambda y, t: 0.3, noise="diagonal", params={"a": 0.7})
    options = {"wrt": ["a"], "paths": 512, "sampling": "random", "seed": 1}
    found = kst.expect(sde, np.ones(17), [0, 1], lambda y, t: y.mean(), **options).isel(time=-1)
    assert abs(found.d_a + np.exp(-0.7)) < 0.015


def test_a_value_that_only_rounding_makes_random():
    tick = kst.Event("tick", rate=lambda x, t: abs(x))
    sde = kst.SDE(lambda x, t, a: a, lambda x, t: 0.0, params={"a": 1.0}, events=[tick])
    found = kst.expect(sde, 1.0, [0, 2], lambda x, t: x, wrt=["a"], atol=0.02, seed=1)
    assert abs(found.d_a[-1] - 2) < 1e-6
