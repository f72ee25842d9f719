"""`breaks`: steps that end where the functions switch, and the warning when they do not."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

import clocked
import kst
import models
import random_problems
from kst.cli.main import main
from kst.noise.breaks import Breaks
from standard import untraceable

REPEATING = "scheme", "integrals", "q", "dt", "breaks", "seed"


def pushed(push, noise=0.0, **options):
    return kst.SDE(lambda y, t: push(t), lambda y, t: noise, **options)


def dose(t):
    return 1e3 if 0.3141 <= t < 0.3151 else 0.0


def breaks_of(result):
    return Breaks.of(result.attrs["breaks"]).times


def end(result):
    return result.y.values[..., -1, 0]


@pytest.mark.parametrize("name", list(clocked.CASES)[1:])
@pytest.mark.thinned(5)
def test_with_breaks_the_clock_costs_no_order(name):
    order, _ = clocked.measure(clocked.CASES[name], "taylor-2.0")
    assert order > 1.85


@pytest.mark.parametrize("scheme", ["euler", "heun", "sra-1.5", "taylor-2.5", "midpoint"])
@pytest.mark.parametrize("backend", ["compiled", "python"])
@pytest.mark.parametrize("is_on", [np.less, np.less_equal])
def test_a_step_sees_its_own_side_of_a_break(scheme, backend, is_on):
    sde = pushed(lambda t: 1.0 * is_on(t, 0.22))
    result = kst.solve(sde, 0.0, [0, 0.5, 1], dt=0.2, breaks=[0.22], scheme=scheme, backend=backend)
    np.testing.assert_allclose(result.y[0, :, 0], [0, 0.22, 0.22], rtol=1e-12)


def test_dt_is_the_longest_step_between_breaks_and_outputs():
    starts = []
    sde = kst.SDE(lambda y, t: starts.append(t) or 0.0, lambda y, t: 0.0)
    breaks = [0.9, -1, 0.1, 0.5, 0.1, 7]  # in any order, and also where none is needed
    kst.solve(sde, 0.0, [0, 0.5, 1], dt=0.25, breaks=breaks, scheme="euler", backend="python")
    assert set(np.round(starts, 9)) - {1} == {0, 0.1, 0.3, 0.5, 0.7, 0.9}


KNOTS = np.array([0.113, 0.371, 0.859])
TIME_OF = {
    "drift": {"drift": lambda y, t: 1.0 * (t > 0.371)},
    "diffusion": {"diffusion": lambda y, t: np.sqrt(1 + np.sign(t - 0.371))},
    "a table": {"drift": lambda y, t: np.interp(t, [-1, 0.371, 2], [0, 1, 0])},
    "a floor": {"drift": lambda y, t: np.floor(t + 0.629)},
    "no trace": {"drift": untraceable(lambda y, t: 1.0 * (t > 0.371))},
    "a table without a trace": {"drift": untraceable(lambda y, t: abs(t - 0.371))},
    "a date": {"events": [kst.Event("tick", at=[0.371], then=lambda y, t: 2 * y)]},
    "a rate": {"events": [kst.Event("tick", rate=lambda y, t: 1.0 * (t > 0.371))]},
    "project": {"project": lambda y, t: y if t < 0.371 else 0 * y},
    "stop": {"stop": lambda y, t: 9 - y if t < 0.371 else 8 - y},
    "a running value": {"observe": {"x": kst.Running("sum", lambda y, t: y * (t < 0.371))}},
    "its dates": {"observe": {"x": kst.Running("max", lambda y, t: y, at=[0.371])}},
}


@pytest.mark.filterwarnings("ignore::kst.SpeedWarning")
@pytest.mark.parametrize("where", TIME_OF)
def test_auto_looks_in_every_function(where):
    parts = {"drift": lambda y, t: -y, "diffusion": lambda y, t: 0.1} | TIME_OF[where]
    options = {name: parts.pop(name) for name in ("stop", "observe") if name in parts}
    result = kst.solve(kst.SDE(**parts), 1.0, [0, 1], dt=0.1, breaks="auto", seed=1, **options)
    np.testing.assert_allclose(breaks_of(result), [0.371], rtol=1e-11)


@pytest.mark.parametrize("shape", random_problems.SHAPES, ids=lambda shape: shape.__name__)
def test_auto_resolves_what_is_too_quick_for_the_step(shape):
    for seed in range(3):
        sde = pushed(shape(np.random.default_rng(seed), -7))
        assert abs(end(kst.solve(sde, 0.0, [0, 1], dt=0.1, breaks="auto")) - 1) < 1e-3


def test_each_point_of_a_sweep_gets_its_breaks():
    at = xr.DataArray(np.linspace(0.1, 0.8, 23) ** 2, dims="at")
    sde = kst.SDE(lambda y, t, at: 1e4 * (at < t < at + 1e-4), lambda y, t: 0.0, params={"at": at})
    for options in {"dt": 0.1, "breaks": "auto"}, {"atol": 1e-3}:
        np.testing.assert_allclose(end(kst.solve(sde, 0.0, [0, 1], **options)), 1, rtol=1e-9)


@pytest.mark.parametrize("size", [3, 40])
def test_each_state_may_have_its_own_pulse(size):
    at = np.linspace(0.1, 0.9, size) ** 2
    sde = kst.SDE(lambda y, t: 1e5j * (abs(t - at) < 5e-6), lambda y, t: 0 * y, noise="diagonal")
    result = kst.solve(sde, np.zeros(size, complex), [0, 1], atol=1e-3)
    np.testing.assert_allclose(result.y[0, -1], 1j, rtol=1e-8)


@pytest.mark.slow
def test_a_tolerance_takes_given_breaks_too():
    sde = pushed(lambda t: 1.0, noise=0.1)
    assert 0.371 in breaks_of(kst.solve(sde, 0.0, [0, 1], atol=1e-3, breaks=[0.371]))
    hidden = kst.SDE(untraceable(lambda y, t: 1e7 * (0.5 < t < 0.5 + 1e-7)), lambda y, t: 0.0)
    with pytest.warns(kst.SpeedWarning):
        found = kst.expect(hidden, 0.0, [0, 1], atol=0.01, breaks=[0.5, 0.5 + 1e-7])
    assert abs(found.value[-1] - 1) < 1e-6


@pytest.mark.parametrize(
    "options", [{"dt": 0.1, "breaks": "auto", "q": 2}, {"dt": 0.3, "breaks": KNOTS}, {"rtol": 1e-3}]
)
@pytest.mark.thinned(3)
def test_six_attrs_from_a_file_repeat_the_run(options, tmp_path):
    sde = kst.SDE(
        lambda y, t: dose(t) + 99 * np.exp(-(((t - 0.7) / 0.003) ** 2)) - y, lambda y, t: np.cos(y)
    )
    first = kst.solve(sde, 1.0, [0, 0.5, 1], paths=6, **options)
    first.to_netcdf(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as stored:
        again = {name: stored.attrs[name] for name in REPEATING}
    assert kst.solve(sde, 1.0, [0, 0.5, 1], paths=6, chunks=2, **again).y.compute().equals(first.y)
    plain = kst.solve(sde, 1.0, [0, 0.5, 1], paths=6, backend="python", **again)
    np.testing.assert_allclose(plain.y, first.y, rtol=1e-8)


def test_expect_takes_breaks_and_so_do_its_derivatives():
    sde = kst.SDE(lambda y, t, size: size * dose(t), lambda y, t: 0.01, params={"size": 2.0})
    for options in {"dt": 0.1, "paths": 256, "breaks": "auto"}, {"atol": 0.01}:
        found = kst.expect(sde, 0.0, [0, 1], wrt="size", seed=1, **options).isel(time=-1)
        assert abs(found.value - 2) < 0.01 and abs(found.d_size - 1) < 1e-6


def test_a_given_path_keeps_the_breaks_on_its_grid_and_warns_of_the_others():
    path = kst.BrownianPath(np.linspace(0, 1, 101), 1, seed=1)
    sde = pushed(lambda t: 1.0 * (t < 0.22), noise=1.0)
    options = {"dt": 0.25, "brownian": path, "save_noise": True}
    result = kst.solve(sde, 0.0, [0, 1], breaks="auto", **options)
    assert abs(end(result) - result.W.values[0, -1, 0] - 0.22) < 1e-12
    with pytest.warns(kst.AccuracyWarning, match="left out: 1 of them, the first at t=0.555"):
        fewer = kst.solve(sde, 0.0, [0, 1], breaks=[0.22, 0.555], **options)
    assert fewer.y.equals(result.y)


PASSED_OVER = {
    "a pulse": pushed(dose, 0.1),
    "a peak": pushed(lambda t: 99 * np.exp(-(((t - 0.63) / 0.003) ** 2)), 0.1),
    "whole periods": pushed(lambda t: np.cos(2 * np.pi * 20 * t), 0.01),
    "a loud day": kst.SDE(lambda y, t: 0.0, lambda y, t: 0.1 + dose(t) / 100),
}


@pytest.mark.parametrize("name", PASSED_OVER)
def test_a_named_scheme_gets_the_switches_and_is_warned_of_the_rest(name):
    options, sde = {"dt": 0.1, "paths": 8, "seed": 1}, PASSED_OVER[name]
    for function in kst.solve, kst.expect:
        function(sde, 0.0, [0, 1], **options)
        if name in ("a pulse", "a loud day"):
            assert len(breaks_of(function(sde, 0.0, [0, 1], scheme="sra-1.5", **options))) == 2
            continue
        with pytest.warns(kst.AccuracyWarning, match="passes over.*name no scheme"):
            assert function(sde, 0.0, [0, 1], scheme="sra-1.5", **options).attrs["breaks"] == "None"


def test_without_breaks_the_grid_is_as_it_was_given():
    result = kst.solve(pushed(dose), 0.0, [0, 1], dt=0.1, breaks=None, scheme="euler")
    assert end(result) == 0 and not len(breaks_of(result))


HARMLESS = {
    "a switch on the grid": lambda t: 1.0 * (t < 0.3),
    "a switch in one of many steps": lambda t: 1.0 * (t < 0.3141),
    "a slow wave": lambda t: np.sin(30 * t),
    "a table": lambda t: np.interp(t, KNOTS, [1, 5, 2]),
    "a spline": CubicSpline(np.linspace(0, 1, 9), np.cos(np.arange(9.0) ** 2)),
    "a tiny pulse": lambda t: 1 + dose(t) / 1e3,
}


@pytest.mark.parametrize("name", HARMLESS)
def test_steps_that_follow_the_forcing_are_left_in_peace(name):
    with warnings.catch_warnings(action="error"):
        kst.solve(pushed(HARMLESS[name], 0.1), 0.0, [0, 1], dt=0.01, seed=1)


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ("automatic", 'None, "auto" or a sequence'),
        ([0.1, np.nan], "without NaN"),
        ([[0.1, 0.2]], "1-D"),
        (np.array(["2020-01-01"], "datetime64[D]"), "elapsed time"),
        (True, "real numbers"),
    ],
)
def test_bad_breaks(breaks, message):
    with pytest.raises((ValueError, TypeError), match=message):
        models.cir().solve(breaks=breaks)


@pytest.mark.parametrize("breaks", ["auto", "0.22,0.7"])
def test_the_command_line_takes_them(breaks, tmp_path):
    model, out = tmp_path / "model.py", tmp_path / "out.nc"
    model.write_text(
        "y0, times = 0.0, [0, 1]\ndrift = lambda y, t: 1.0 * (t < 0.22)\ndiffusion = lambda y, t: 0"
    )
    assert main(["solve", str(model), "--breaks", breaks, "--out", str(out)]) == 0
    with xr.open_dataset(out) as stored:
        np.testing.assert_allclose(end(stored), 0.22)


PLACES, DAYS = np.arange(60.0), np.arange(366.0)
SPIKE = 1e-20 * (DAYS == 201)


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: 1e20 * np.interp(t, DAYS, SPIKE) * (PLACES == 7),
        lambda t: 4.0 * (PLACES == 7) if 201.3 < t < 201.55 else 0 * PLACES,
        lambda t: np.maximum(1 - np.abs(t - 201 - 1e3 * (PLACES - 7)), 0),
    ],
)
def test_a_pulse_at_one_place_of_a_large_system(forcing):
    sde = kst.SDE(lambda y, t: forcing(t), lambda y, t: 1e-3, noise="diagonal")
    found = kst.solve(sde, 0 * PLACES, [0, 365], dt=10, paths=16, seed=1)
    assert abs(found.y[:, -1].mean("path") - (PLACES == 7)).max() < 0.02


def test_a_pulse_is_found_without_a_trace():
    calls = []

    def drift(y, t):
        calls.append(t)
        return 50.0 * (0.512 < t < 0.519) - y

    sde = kst.SDE(drift, lambda y, t: 0.1 + 0 * y, noise="diagonal", vectorized=True)
    found = kst.solve(sde, [0.0], [0, 0.6], dt=0.01, paths=4096, scheme="euler", seed=1)
    assert breaks_of(found) == pytest.approx([0.512, 0.519])
    assert found.y[:, -1].mean() == pytest.approx(50 * (np.exp(-0.081) - np.exp(-0.088)), abs=0.006)
    assert len(calls) < 3000 + 25_000  # The manual allows the search for breaks that many.


def test_a_function_that_ignores_the_time_gets_few_calls():
    calls = []

    def drift(y, t):
        calls.append(1)
        return -y

    kst.solve(kst.SDE(drift, lambda y, t: 0.1), 0.0, [0, 0.6], dt=0.01, scheme="euler")
    assert len(calls) < 300


def test_a_large_dose_is_no_explosion():
    sde = kst.SDE(lambda y, t: 1e12 * (0.333 <= t < 0.343), lambda y, t: 1e-6)
    assert end(kst.solve(sde, 1.0, [0, 1], dt=0.1, seed=1)) == pytest.approx(1e10)


@pytest.mark.parametrize("threshold", [0.9998, 0.99999])
def test_the_tips_of_a_wave_are_found(threshold):
    sde = kst.SDE(lambda y, t: 1.0 * (np.sin(2 * np.pi * t + 1) > threshold), lambda y, t: 0.0)
    found = kst.solve(sde, 0.0, [0, 10], dt=0.1)
    assert end(found) == pytest.approx(10 * np.arccos(threshold) / np.pi)
