"""Sweeps, stopping, Dask, and long runs."""

import io
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import kst
from kst import progress
from standard import untraceable

TIMES = np.linspace(0, 1, 5)
WALK = kst.SDE(lambda y, t: 0, lambda y, t: 1)


def along(dim, *values):
    return xr.DataArray(list(values), {dim: list(values)})


def model(**params):
    def diffusion(y, t, sigma):
        return sigma * np.array([[np.cos(y[1]), 0.2], [0, y[0]]])

    return kst.SDE(lambda y, t, rate: -rate * y, diffusion, states=["u", "v"], params=params)


def solve(sde, y0=(1, 0.5), **options):
    return kst.solve(sde, y0, TIMES, **{"dt": 1 / 16, "seed": 1, "paths": 5, **options})


@pytest.mark.parametrize("options", [{"dt": 1 / 512}, {"scheme": "heun", "backend": "python"}])
@pytest.mark.lowest
def test_each_point_of_a_sweep_is_its_own_run(options):
    starts = xr.DataArray([[0.5, 1], [2, 3]], {"start": ["a", "b"], "state": ["v", "u"]})
    sweep = solve(
        model(rate=along("rate", 0, 2), sigma=along("sigma", 0.0, 0.3, 1)), starts, **options
    )
    assert sweep.y.dims == ("start", "rate", "sigma", "path", "time", "state")
    for start, y0 in ("a", (1, 0.5)), ("b", (3, 2)):
        for rate, sigma in (0, 0.3), (2, 0.0), (2, 1.0):
            single = solve(model(rate=rate, sigma=sigma), y0, **options)
            assert_array_equal(sweep.y.sel(start=start, rate=rate, sigma=sigma), single.y)


def test_a_parameter_may_vary_by_path_and_a_plain_array_is_one_value():
    by_path = solve(model(rate=xr.DataArray([1.0, 3.0], dims="path"), sigma=0.3), paths=None)
    assert_array_equal(by_path.y[1], solve(model(rate=3, sigma=0.3)).y[1])
    by_state = solve(model(rate=np.array([1.0, 3.0]), sigma=0))
    assert_allclose(by_state.y[0, -1], [np.exp(-1), 0.5 * np.exp(-3)], rtol=0.03)


def test_a_run_continues_from_its_own_end():
    first = solve(model(rate=along("rate", 1, 2), sigma=0.3))
    second = kst.solve(model(rate=first.rate, sigma=0.3), first.y.isel(time=-1), 1 + TIMES, seed=1)
    assert_array_equal(second.y.isel(time=0), first.y.isel(time=-1))


@pytest.mark.parametrize("stop", [lambda y, t: 1 - abs(y), lambda y, t: 1 - y**2])
def test_the_mean_exit_time_of_brownian_motion(stop):
    result = kst.solve(WALK, 0, [0, 20], dt=0.01, stop=stop, paths=200_000, seed=1, save_noise=True)
    assert (result.status == 1).all()
    assert abs(result.stop_time.mean() - 1) < 0.01
    assert_allclose(abs(result.y[:, -1]), 1, atol=0.05)
    assert_allclose(result.W, result.y, atol=1e-12)


def test_a_down_and_out_call_has_its_closed_form_price():
    rate, sigma, strike, barrier = 0.05, 0.3, 1.0, along("barrier", 0.8, 0.95)

    def call(spot):
        d = (np.log(spot / strike) + rate + sigma**2 / 2) / sigma
        return spot * norm.cdf(d) - strike * np.exp(-rate) * norm.cdf(d - sigma)

    sde = kst.SDE(lambda y, t: rate * y, lambda y, t: sigma * y, params={"barrier": barrier})
    result = kst.solve(
        sde, 1, [0, 1], dt=0.02, stop=lambda y, t, barrier: y - barrier, paths=200_000, seed=1
    )
    payoff = np.exp(-rate) * (result.y[:, :, -1, 0] - strike).clip(0) * (result.status == 0)
    exact = call(1) - barrier ** (2 * rate / sigma**2 - 1) * call(barrier**2)
    assert (abs(payoff.mean("path") - exact) < 4 * payoff.std("path") / 200_000**0.5).all()


def test_stopping_is_the_same_in_every_backend():
    def stop(y, t):
        return y[0] - 0.4 + 0.1 * t * y[1]

    sde, options = (
        model(rate=0.5, sigma=0.5),
        {"scheme": "srk-1.0", "paths": 20, "save_noise": True},
    )
    compiled = solve(sde, stop=stop, **options)
    assert set(compiled.status.values) == {0, 1}
    assert_array_equal(compiled.stop_time.isnull(), compiled.status == 0)
    held = compiled.y.where(compiled.time >= compiled.stop_time)
    assert (held.max("time") - held.min("time")).max() == 0
    xr.testing.assert_allclose(
        solve(sde, stop=stop, backend="python", **options), compiled, atol=1e-12
    )
    xr.testing.assert_allclose(solve(sde, stop=untraceable(stop), **options), compiled, atol=1e-8)
    xr.testing.assert_equal(
        solve(sde, stop=stop, **options | {"paths": 1}), compiled.isel(path=[0])
    )


def test_a_path_that_starts_stopped_stays_there():
    result = solve(WALK, [[2.0], [-9.0]], paths=2, stop=lambda y, t: 1 - y)
    assert_array_equal(result.status, [1, 0])
    assert result.stop_time[0] == 0
    assert (result.y[0] == 2).all()


def study(**options):
    sde, level = model(rate=along("rate", 0, 1, 2), sigma=0.5), 0.3
    return solve(sde, stop=lambda y, t: y[0] - level, save_noise=True, **{"paths": 50, **options})


@pytest.mark.parametrize("chunks", [7, 49, {"rate": 2, "path": 1}, {"rate": 1}, "auto"])
@pytest.mark.lowest
def test_lazy_runs_are_bit_identical(chunks):
    lazy = study(chunks=chunks)
    assert lazy.y.chunks
    xr.testing.assert_identical(lazy.compute(scheduler="threads"), study())


def test_a_lazy_uncompiled_run_has_the_same_attrs():
    options = {"scheme": "srk-1.0", "backend": "python", "paths": 3}
    xr.testing.assert_identical(study(chunks=2, **options).compute(), study(**options))


@pytest.mark.slow
def test_distributed_runs_are_bit_identical_even_if_a_worker_dies():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        xr.testing.assert_identical(study(chunks=16).compute(), study())
        long = {"paths": 3000, "dt": 1 / 128}
        pending = client.compute(study(chunks=40, **long))
        while not any(client.has_what().values()):
            time.sleep(0.01)
        assert not pending.done()
        next(iter(cluster.workers.values())).process.process.kill()
        xr.testing.assert_identical(pending.result(), study(**long))


def test_progress_shows_on_a_terminal_and_never_in_a_pipe(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    for is_terminal in True, False:
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda is_terminal=is_terminal: is_terminal
        study()
        assert ("%|" in stream.getvalue()) == is_terminal


@pytest.mark.parametrize("paths", [1, 1000])
def test_ctrl_c_stops_a_compiled_run(paths):
    program = f"""if True:
        import kst, signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        example = kst.examples.noncommutative()
        kst.solve(example.sde, example.y0, [0, 1], dt=1e-9, paths={paths}, progress=True)"""
    with subprocess.Popen([sys.executable, "-I", "-c", program], stderr=subprocess.PIPE) as process:
        process.stderr.read(1)  # the bar has appeared, and the run would take hours
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"rate": along("time", 1, 2)}, {}, "its own 'time'"),
        ({"rate": along("state", 1, 2)}, {}, "'state'|share a dimension"),
        ({"rate": along("k", 1, 2), "sigma": along("k", 1, 3)}, {}, "share a dimension"),
        ({"rate": along("k", "a", "b")}, {}, "must hold numbers"),
        ({}, {"y0": along("state", "u", "w").copy(data=[1, 2])}, r"\['u', 'w'\], but the equation"),
        ({}, {"stop": lambda y, t: y[0] > 2}, r"not a boolean.*2 - y\[0\]"),
        ({}, {"stop": lambda y, t: y}, "one real number"),
        ({}, {"chunks": {"time": 2}}, "not along 'time'"),
        ({}, {"chunks": 0}, "at least 1"),
    ],
)
def test_bad_input(params, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(model(**{"rate": 1, "sigma": 1, **params}), **options)


def test_chunks_without_dask_name_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r"kst-sde\[dask\]"):
        study(chunks=10)
