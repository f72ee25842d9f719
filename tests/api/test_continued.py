"""A run that goes on from an earlier result."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import kst
from kst.api.arguments import job_of
from kst.noise.grid import Grid
from standard import untraceable

BACKENDS = ["compiled", "python", "batched"]
STARTS = [[0.5], [1.5], [5.0]]  # which come to zero at those times, at a speed of 1
SPEEDS = xr.DataArray([1.0, 0.1], dims="speed")


def falling(backend="compiled", speed=1.0):
    def drift(y, t):
        return -1 + 0 * y

    if backend == "batched":
        return kst.SDE(untraceable(drift), lambda y, t: 0 * y, noise="diagonal", vectorized=True)
    return kst.SDE(lambda y, t, speed: -speed, lambda y, t: 0.0, params={"speed": speed})


def on(backend):
    return {"backend": "auto" if backend == "batched" else backend, "scheme": "euler", "dt": 0.125}


def until(*times, speed=1.0):
    return kst.solve(falling(speed=speed), STARTS, times, dt=0.125, stop=lambda y, t: y)


@pytest.mark.parametrize("backend", BACKENDS)
def test_stopped_paths_stay_so_without_their_stop(backend):
    observe = {"more": lambda y, t: y + 7, "area": kst.Running("sum", lambda y, t: y + 1)}
    found = kst.solve(falling(backend), until(0, 1), [1, 2, 3], observe=observe, **on(backend))
    assert found.backend == backend
    assert_allclose(found.y[..., 0], [[0, 0, 0], [0.5, -0.5, -1.5], [4, 3, 2]], atol=1e-12)
    assert_allclose(found.more.squeeze(), found.y[..., 0] + 7)
    assert_allclose(found.area[:, -1].squeeze(), [0, 1, 8])
    assert_allclose([found.status, found.stop_time], [[1, 0, 0], [0.5, np.nan, np.nan]])


@pytest.mark.parametrize("backend", BACKENDS)
def test_when_all_have_stopped(backend):
    found = kst.solve(
        falling(backend), until(0, 6), [6, 7], observe={"t": lambda y, t: t}, **on(backend)
    )
    assert_allclose(found.y, 0, atol=1e-12)
    assert_allclose(found.t, 6)
    assert_allclose(found.stop_time, [0.5, 1.5, 5])


@pytest.mark.parametrize("time", [1, slice(None, 1)])
@pytest.mark.parametrize("options", [{}, {"chunks": {"path": 2, "speed": 1}}, {"atol": 1e-3}])
def test_a_slice_of_a_sweep_goes_on_as_the_whole_did(time, options):
    whole, sde = until(0, 1, 2, speed=SPEEDS), falling(speed=SPEEDS)
    rest = kst.solve(sde, whole.sel(time=time), [1, 2], stop=lambda y, t: y, **options)
    assert_allclose(rest.y[..., -1, 0], [[0, 0, 3], [0.3, 1.3, 4.8]], atol=1e-9)
    assert_allclose(rest.stop_time, [[0.5, 1.5, np.nan], [np.nan] * 3])


def test_a_further_sweep_and_a_single_path():
    found = kst.solve(falling(speed=SPEEDS), until(0, 1), [1, 2])
    assert_allclose(found.y[..., -1, 0], [[0, -0.5, 3], [0, 0.4, 3.9]], atol=1e-12)
    assert_array_equal(kst.solve(falling(), until(0, 1).isel(path=0), [1, 2], paths=2).status, 1)


@pytest.mark.filterwarnings("ignore:.*Zarr format 3")
@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_file_with_named_states(name, tmp_path):
    sde = kst.SDE(
        lambda y, t: np.array([-1.0, 2]), lambda y, t: np.zeros((2, 1)), states=["b", "a"]
    )
    first = kst.solve(sde, [[0.5, 0], [3, 0]], [0, 1], stop=lambda y, t: y[0])
    (first.to_netcdf if name == "a.nc" else first.to_zarr)(tmp_path / name)
    with xr.open_dataset(tmp_path / name, chunks={}) as stored:
        assert_allclose(kst.solve(sde, stored, [1, 2]).y[:, -1], [[0, 1], [1, 4]], atol=1e-12)


def test_a_state_that_is_an_array():
    sde = kst.SDE(lambda y, t: -1 + 0 * y, lambda y, t: 0, noise="diagonal", shape=(2, 3))
    y0 = np.multiply.outer([0.5, 3], np.ones((2, 3)))
    first = kst.solve(sde, y0, [0, 1], stop=lambda y, t: y[0, 0])
    assert_allclose(kst.solve(sde, first, [1, 2]).y[:, -1, 1, 2], [0, 1], atol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_failed_paths_stay_so(backend):
    sde = kst.SDE(lambda y, t: -1 + 0 * np.log(y), lambda y, t: 0.0)
    with pytest.warns(kst.AccuracyWarning):
        first = kst.solve(sde, STARTS, [0, 1, 2], dt=0.125, scheme="euler")
    with pytest.warns(kst.AccuracyWarning, match="1 of 3 paths"):
        found = kst.solve(falling(backend), first.sel(time=1), [1, 2], **on(backend))
    assert_allclose(found.y[..., 0], [[np.nan, np.nan], [0.5, -0.5], [4, 3]])
    assert_array_equal(found.status, [2, 0, 0])
    with pytest.raises(ValueError, match="All paths"):
        kst.solve(sde, first.isel(path=[0, 1]), [2, 3])


def test_the_chance_of_a_barrier_over_two_runs():
    sde, options = kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0), {"dt": 0.25, "seed": 1}
    first = kst.solve(sde, 1.0, [0, 1], paths=40_000, stop=lambda y, t: y, **options)
    found = kst.expect(
        sde, first, [1, 4], lambda y, t, stopped: stopped, stop=lambda y, t: y, **options
    )
    assert_allclose(found.value, 2 * norm.cdf([-1, -0.5]), atol=0.01)


def test_a_derivative_leaves_the_stopped_paths_out():
    found = kst.expect(falling(), until(0, 1), [1, 2], lambda y, t: y + 1, dt=0.5, wrt=["speed"])
    assert_allclose([found.value[-1], found.d_speed[-1]], [[1 + 2.5 / 3], [-2 / 3]], atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stepper_and_a_filter(backend):
    walk = kst.Stepper(falling(backend), until(0, 1), 1.0, **on(backend))
    assert_allclose(walk.stop_time, [0.5, np.nan, np.nan])
    walk.take([0, 2, 0])
    assert_allclose(walk.advance(2.0)[:, 0], [0, 3, 0], atol=1e-12)
    found = kst.likelihood(
        falling(backend), until(0, 1), [1, 2], [np.nan, 0], lambda y, t, seen: -y, **on(backend)
    )
    assert_allclose(found.log_likelihood, np.log(np.exp([0, 0.5, -3]).mean()))


def test_pilot_paths_are_those_that_run():
    first = until(0, 2, speed=SPEEDS)
    ensemble = job_of(falling(speed=SPEEDS), first, Grid([2, 3])).ensemble
    points = ensemble.points()
    assert points.ends is None and points.at(points.spread(2), 4).ends is None
    assert_allclose(np.unique(points.y0[points.swept["speed"] == 1]), [3])
    assert_allclose(ensemble.block([(0, 1), (1, 3)]).ends_of(range(2)), [1.5, np.inf])
    assert_allclose(ensemble.of_paths(np.array([1])).ends_of(range(2)), [1.5, np.inf])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.isel(time=0), "ends at t=0.0, but this run starts at t=1.0"),
        (lambda x: x.drop_vars("y"), "save_state=True"),
        (lambda x: x.isel(time=-1, drop=True), "drop=True"),
        (lambda x: x[["y", "status"]], "`stop_time`"),
    ],
)
def test_bad_results(change, message):
    with pytest.raises(ValueError, match=message):
        kst.solve(falling(), change(until(0, 1)), [1, 2])


def feedback(backend="compiled"):
    """It is solved by cos(pi t / 2)."""

    def drift(y, t, past):
        return -np.pi / 2 * past(1.0) + (0 * len(repr(y)) if backend == "batched" else 0)

    return kst.SDE(drift, lambda y, t: 0 * y, noise="diagonal", max_lag=1, vectorized=True)


def wave(times, **options):
    return kst.solve(feedback(), 1.0, times, history=lambda t: np.cos(np.pi * t / 2), **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_delay_takes_its_past_from_the_result(backend, tmp_path):
    wave(np.r_[0, np.linspace(3, 4, 101)], dt=0.01, paths=2).to_netcdf(tmp_path / "a.nc")
    first, sde = xr.load_dataset(tmp_path / "a.nc"), feedback(backend)
    options = on(backend) | {"dt": 0.005, "scheme": "heun"}
    found = kst.solve(sde, first, [4, 5, 6], **options)
    assert found.backend == backend
    assert_allclose(found.y[-1, :, 0], [1, 0, -1], atol=1e-3)
    assert_allclose(kst.Stepper(sde, first, 4.0, **options).advance(6.0), -1, atol=1e-3)
    assert_allclose(kst.expect(sde, first, [4, 6], **options).value[-1], -1, atol=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda x: {"y0": x}, "times of `y0` are up to 2 apart, with steps of 0.01"),
        (lambda x: {"y0": x.isel(time=-1)}, "`y0` must cover the times from 3"),
        (lambda x: {"y0": x.y[:, -1]}, "`y0` must cover the times from 3"),
        (lambda x: {"y0": x.y[:, -1], "history": x}, "times of `history`"),
        (lambda x: {"y0": x.y[:, -1], "history": x.y}, "times of `history`"),
    ],
)
def test_a_past_that_was_not_kept_is_an_error(given, message):
    with pytest.raises(ValueError, match=f"{message}.*at every step"):
        kst.solve(feedback(), times=[4, 5], dt=0.02, **given(wave([0, 2, 4], dt=0.01)))


def test_a_given_history_comes_first():
    found = kst.solve(feedback(), wave([0, 4], dt=0.01), [4, 5], dt=0.01, history=2.0)
    assert_allclose(found.y[0, -1], 1 - np.pi, atol=1e-3)
