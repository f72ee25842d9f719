"""Delays, against the method of steps and a slow loop that keeps its whole path."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kst

BACKENDS = ["compiled", "python"]


def silent(y, t):
    return 0.0


def feedback(noise=0.1, lag=1.0, gain=1.0, **options):
    params = {"lag": lag, "gain": gain}
    return kst.SDE(
        lambda y, t, past, lag, gain: -gain * past(lag),
        lambda y, t: noise,
        params=params,
        **options,
    )


def mean_of_feedback(t, lag=1.0, gain=1.0):
    """From 1, held."""
    terms = range(int(t / lag) + 2)
    return sum((-gain * (t - (k - 1) * lag)) ** k / math.factorial(k) for k in terms)


def eulers_loop(drift, diffusion, y0, times, W, history):
    """On the given Wiener paths, with the shape (times, states)."""
    path = np.empty((len(times), len(y0)), np.result_type(*y0, float))
    path[0] = y0
    for k, t in enumerate(times[:-1]):

        def past(lag, index=..., k=k, t=t):
            def one(lag, j):
                known = times[: k + 1], path[: k + 1, j]
                return (
                    np.interp(t - lag, *known)
                    if t - lag > times[0] - 1e-12
                    else history(t - lag)[j]
                )

            return np.vectorize(one)(lag, np.arange(len(y0))[index])

        dW = W[k + 1] - W[k]
        dW = dW[::2] + 1j * dW[1::2] if len(dW) > len(y0) else dW
        move = drift(path[k], t, past) * (times[k + 1] - t) + diffusion(path[k], t, past) * dW
        path[k + 1] = path[k] + move
    return path


def network(n, random):
    C, lags = random.normal(size=(n, n)) / n, random.uniform(0, 0.4, (n, n))
    lags[0, :2] = 0, 0.01
    return lambda y, t, past: (C * np.sin(past(lags))).sum(axis=1) - y


def sparse_network(n, random):
    sources, targets = random.integers(n, size=(2, 3 * n))
    lags = random.uniform(0, 0.4, 3 * n)
    return lambda y, t, past: np.bincount(targets, past(lags, sources), n) / 3 - y


def moving(n, random):
    return lambda y, t, past: -past(0.2 + 0.2 * np.sin(5 * t + y))


@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize(
    ("make", "n", "paths", "backend"),
    [
        (network, 3, 1, "compiled"),
        (network, 3, 2, "python"),
        (network, 40, 11, "compiled"),
        (sparse_network, 50, 1, "compiled"),
        (moving, 2, 9, "compiled"),
        (moving, 40, 5, "compiled"),
    ],
)
def test_euler_is_a_loop_that_keeps_its_path(make, n, paths, backend, is_even):
    random = np.random.default_rng(n)
    drift, y0 = make(n, random), random.normal(size=n)
    steps = np.full(25, 0.04) if is_even else 0.1 * random.uniform(0.01, 1, 25) ** 3
    times = 3 + np.cumsum([0, *steps])

    def history(t):
        return y0 + 0.5 + (t - 3) * np.arange(n) / n if make is network and n == 3 else y0

    def diffusion(y, t, past):
        return 0.2 * np.cos(past(0.13))

    sde = kst.SDE(drift, diffusion, noise="diagonal", max_lag=0.4)
    options = {"scheme": "euler", "paths": paths, "backend": backend, "seed": 1, "save_noise": True}
    ds = kst.solve(sde, y0, times, history=history, breaks=None, **options).isel(path=-1)
    assert_allclose(ds.y, eulers_loop(drift, diffusion, y0, times, ds.W.values, history), atol=1e-9)
    assert ds.order == 0.5


def busy(**options):
    def drift(y, t, past):
        return 1 - past(np.array([0.31, 0.004])) * past(0.1, 0)

    events = [
        kst.Event("kick", rate=lambda y, t, past: 3 + past(0.2, 1), then=lambda y, t: y + 0.3),
        kst.Event("dose", at=[0.27], then=lambda y, t, past: y + past(0.1)),
    ]
    return kst.SDE(
        drift, lambda y, t, past: 0.3 * y * past(0.15), noise="diagonal", bounds=(0, None),
        events=events, max_lag=0.35, **options,
    )  # fmt: skip


@pytest.mark.parametrize(
    "scheme", ["heun", "euler", "taylor-1.0", "srk-1.0", "midpoint", "weak-2.0"]
)
@pytest.mark.thinned(6)
def test_the_backends_agree(scheme):
    options = {"dt": 0.02, "paths": 5, "seed": 1, "scheme": scheme, "history": lambda t: [1 + t, 2]}
    options["observe"] = {"echo": lambda y, t, past: past(0.05, 1)}
    one, other = (kst.solve(busy(), [1, 0.2], [0, 0.33, 1], backend=x, **options) for x in BACKENDS)
    xr.testing.assert_allclose(one, other, atol=1e-8)
    assert one.kick_count.max() > 1


def test_the_batched_backend_agrees():
    lags, C = np.array([[0.1, 0.33], [0.0, 0.004]]), np.array([[-1, 0.5], [1, -2]])

    def drift(y, t, past):
        return np.einsum("ij,ij...->i...", C, past(lags)) - past(0.1 + 0.1 * np.sin(y[0]), 1)

    def untraceable(y, t, past):
        return drift(y, t, past) + 0 * np.sort(y, axis=0, kind="stable")

    jump = kst.Event("jump", rate=2.0, then=lambda y, t, past: y + past(0.05))
    options = {"noise": "diagonal", "max_lag": 0.4, "vectorized": True, "events": [jump]}
    sdes = (kst.SDE(f, lambda y, t: 0.2, **options) for f in (drift, untraceable))
    one, other = (
        kst.solve(x, [1, 2], [0, 1], dt=0.02, paths=6, seed=1, scheme="heun") for x in sdes
    )
    assert (one.backend, other.backend) == ("compiled", "batched")
    assert_allclose(one.y, other.y, atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(2, 2), (6, 7)])
def test_a_complex_shaped_state_with_a_swept_lag(shape, backend):
    def drift(z, t, past, lag):
        return -1j * past(lag) + 0 * past(lag / 2, (0, slice(None)))

    sde = kst.SDE(drift, silent, noise="diagonal", shape=shape, params={"lag": 1.0})
    lags, z0 = xr.DataArray([0.004, 0.3, 0.77], dims="lag"), np.full(shape, 2 + 1j)
    ds = kst.solve(sde, z0, [0, 0.5], dt=0.005, params={"lag": lags}, backend=backend)
    exact = [(2 + 1j) * mean_of_feedback(0.5, x, 1j) for x in lags.values]
    assert_allclose(ds.y[:, 0, -1, 1, 1], exact, atol=2e-5)


@pytest.mark.parametrize("lag", [1.0, 0.937])
def test_the_mean_and_the_variance_of_delayed_feedback(lag):
    y = kst.solve(feedback(lag=lag), 1.0, [0, 2, 60], dt=0.05, paths=40_000, seed=1).y[..., 0]
    assert y[:, 1].mean() == pytest.approx(mean_of_feedback(2, lag), abs=0.003)
    assert y[:, 2].var() == pytest.approx(0.01 * (1 + np.sin(lag)) / (2 * np.cos(lag)), rel=0.025)


def slope(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize("lag", [1.0, 0.737, 0.003, 0.0])
def test_without_noise_the_order_is_two(lag):
    steps, sde = [10, 20, 40, 80, 160], feedback(0.0, lag)
    exact = mean_of_feedback(3, lag) if lag > 0.1 else None
    exact = exact or kst.solve(sde, 1.0, [0, 3], dt=1e-5, scheme="sra-1.5").y[0, -1]
    errors = [abs(kst.solve(sde, 1.0, [0, 3], dt=1 / k).y[0, -1] - exact).item() for k in steps]
    assert slope(steps, errors) > 1.8


@pytest.mark.parametrize(("looks_back", "order"), [(0.0, 1.0), (0.41, 0.5)])
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_strong_orders_on_one_path(looks_back, order, calculus):
    """The truth is Milstein's scheme, by hand, for the noise y * cos(its past or itself)."""
    fine, paths, lag = 6400, 200, 0.37
    dW = np.random.default_rng(0).normal(0, fine**-0.5, (paths, fine, 1))
    y = np.ones((fine + 1, paths))
    for k, kick in enumerate(dW[..., 0].T):
        now, old, older = (y[max(k - round(x * fine), 0)] for x in (0, lag, looks_back))
        size, rise = now * np.cos(older), np.cos(older) - (not looks_back) * now * np.sin(now)
        square = kick**2 - (calculus == "ito") / fine
        y[k + 1] = now - np.sin(old) / fine + size * kick + size * rise * square / 2

    def diffusion(y, t, past):
        return y * np.cos(past(looks_back))

    sde = kst.SDE(lambda y, t, past: -np.sin(past(lag)), diffusion, calculus=calculus)
    path, steps = (
        kst.BrownianPath.from_increments(np.linspace(0, 1, fine + 1), dW),
        [16, 32, 64, 128, 256],
    )
    runs = [kst.solve(sde, 1.0, [0, 1], dt=1 / k, brownian=path) for k in steps]
    errors = [np.mean(np.abs(ds.y[:, -1, 0].values - y[-1])) for ds in runs]
    assert slope(steps, errors) == pytest.approx(order, abs=0.17)
    assert runs[0].order == order


@pytest.mark.parametrize("backend", ["compiled", pytest.param("python", marks=pytest.mark.slow)])
@pytest.mark.parametrize("lag", [0.0, 0.001])
def test_only_a_noise_without_any_lag_changes_with_the_calculus(lag, backend):
    options = {"calculus": "stratonovich", "params": {"lag": lag}}
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t, past, lag: 0.5 * past(lag), **options)
    paths = 20_000 if backend == "compiled" else 200
    for scheme in "heun", "euler":
        y = kst.solve(
            sde, 1.0, [0, 2], dt=0.1, paths=paths, seed=1, scheme=scheme, backend=backend
        ).y
        assert y[:, -1].mean() == pytest.approx(1 if lag else np.exp(0.25), abs=3 / paths**0.5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_jumps_stay_jumps_and_make_breaks(backend):
    """The second state adds up the past of the first, which is a staircase."""
    reset = kst.Event("reset", at=[0.33], then=lambda y, t: y + np.array([4, 0]))
    sde = kst.SDE(
        lambda y, t, past: np.array([0, past(0.71, 0)]), silent, noise="diagonal", events=[reset]
    )
    options = {"history": lambda t: [1.0 * (t > -0.26), 0], "backend": backend, "dt": 0.25}
    seen = {"seen": lambda y, t, past: past(np.array([1.6701, 1.6699]), 0)}
    ds = kst.solve(sde, [3, 0], [0, 2], breaks="auto", observe=seen, **options)
    assert ds.y[0, -1, 1] == pytest.approx(0.26 + 3 * 0.33 + 7 * (2 - 0.71 - 0.33), abs=1e-9)
    assert_allclose(ds.seen[0, -1], [3, 7])


def test_without_a_jump_there_is_no_break():
    plain, sought = (
        kst.solve(feedback(lag=0.737), 1.0, [0, 3], dt=0.1, seed=1, breaks=x)
        for x in (None, "auto")
    )
    xr.testing.assert_identical(plain, sought)


def test_an_earlier_result_goes_on():
    sde, times = feedback(0.0, 0.73), np.linspace(0, 4, 81)
    options = {"params": {"gain": xr.DataArray([0.5, 1.0], dims="gain")}}
    whole = kst.solve(sde, [[1.0], [2.0], [3.0]], times, **options)
    first = whole.isel(time=slice(41))
    rest = kst.solve(sde, first.y.isel(time=-1), times[40:], history=first, **options)
    assert_allclose(rest.y, whole.y.isel(time=slice(40, None)), atol=1e-12)
    xr.testing.assert_equal(kst.solve(sde, first, times[40:], **options), rest)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_both_tolerances(unit):
    sde, times = feedback(0.1 / unit**0.5, 0.737 * unit, 1 / unit), unit * np.array([0, 1, 5])
    exact = [mean_of_feedback(t, 0.737) for t in (0, 1, 5)]
    assert_allclose(kst.expect(sde, 1.0, times, atol=5e-4, seed=1).value[:, 0], exact, atol=5e-4)
    path = kst.BrownianPath(np.linspace(0, times[-1], 5 * 2**12 + 1), 1, paths=200, seed=1)
    found = kst.solve(sde, 1.0, times, atol=2e-3, brownian=path)
    fine = kst.solve(sde, 1.0, times, dt=unit / 4096, brownian=path, scheme="euler")
    assert np.sqrt(((found.y - fine.y) ** 2).mean("path")).max() < 2e-3


def test_of_may_look_back():
    found = kst.expect(feedback(), 1.0, [0, 3], lambda y, t, past: past(1.0), atol=1e-3, seed=1)
    assert found.value[-1] == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize("lag", [1.0, 0.937])
@pytest.mark.thinned(2)
def test_the_slope_of_a_variance_by_the_lag(lag):
    options = {"dt": 0.05, "paths": 2**15, "seed": 1, "wrt": ["lag", "gain"]}
    found = kst.expect(feedback(lag=lag), 0.0, [0, 30], lambda y, t: y * y, **options).isel(time=-1)
    by_lag = 0.005 * (1 + np.sin(lag)) / np.cos(lag) ** 2
    by_gain = lag * by_lag - by_lag * np.cos(lag)
    for name, exact in ("d_lag", by_lag), ("d_gain", by_gain):
        assert found[name] == pytest.approx(exact, rel=0.08)


def test_a_lag_is_fitted():
    times, options = np.linspace(0, 4, 9), {"dt": 0.02, "paths": 256, "seed": 1}
    target = [mean_of_feedback(t, 0.83, 1.2) for t in times[1:]]
    fit = {"lag": (0.1, 2), "gain": None}
    found = kst.calibrate(feedback(0.01), 1.0, times, lambda y, t: y, target, fit=fit, **options)
    assert_allclose([found.lag, found.gain], [0.83, 1.2], rtol=0.005)


def drift_of_a_loop(y, t, past, lag):
    return -past(lag)


def small_noise(y, t):
    return 0.1


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stepper_keeps_its_past(backend):
    sde = kst.SDE(drift_of_a_loop, small_noise, params={"lag": 0.37}, max_lag=0.6)
    times = [0, 0.001, 0.3, 0.31, 1.5, 1.52, 2]
    options = {
        "dt": 0.02,
        "paths": 9,
        "seed": 1,
        "scheme": "heun",
        "backend": backend,
        "history": 2,
    }
    stepper, expected = kst.Stepper(sde, 1.0, **options), kst.solve(sde, 1.0, times, **options).y
    for k, t in enumerate(times[:-1]):
        assert_allclose(stepper.advance(t), expected[:, k], atol=1e-10)
    stepper = pickle.loads(pickle.dumps(stepper))
    stepper.take([7, 2])
    with pytest.raises(ValueError, match="max_lag"):
        stepper.advance(2, {"lag": 0.7})
    assert_allclose(stepper.advance(2, {"lag": 0.37}), expected[[7, 2], -1], atol=1e-10)


def test_a_state_that_is_set_is_a_jump_in_the_past():
    stepper = kst.Stepper(feedback(0.0), 0.0, dt=0.25)
    stepper.advance(0.5)
    stepper.y = 1
    assert stepper.advance(2).item() == pytest.approx(0.5)


def test_a_steppers_breaks():
    sde = kst.SDE(lambda y, t: 1000.0 * (0.52 < t < 0.521), silent)
    for breaks in "auto", [0.52, 0.521]:
        stepper = kst.Stepper(sde, 0.0, dt=0.1, breaks=breaks)
        assert [stepper.advance(t).item() for t in (0.3, 1)] == pytest.approx([0, 1])


@pytest.mark.filterwarnings("ignore::kst.SpeedWarning")
@pytest.mark.parametrize("seen_lag", [0, 0.5])
def test_the_likelihood_is_that_of_a_gaussian_process(seen_lag):
    """A kick at the time s moves the state by the mean from 1, which begins a lag later."""
    from scipy.stats import multivariate_normal

    times, data = np.arange(7.0), np.array([np.nan, 0.3, -0.2, 0.4, 0.1, -0.5, 0.2])
    kicks = (np.arange(1200) + 0.5) / 200
    effect = np.vectorize(lambda u: 0.0 if u < 0 else 1.0 if u < 1 else mean_of_feedback(u - 1))
    loadings = 0.4 * effect(times[1:, None] - seen_lag - kicks) / 200**0.5
    exact = multivariate_normal.logpdf(data[1:], cov=loadings @ loadings.T + 0.25 * np.eye(6))

    def now(y, t, seen):
        return -2 * (seen - y) ** 2 - np.log(np.pi / 2) / 2

    def earlier(y, t, seen, past):
        return now(past(0.5), t, seen)

    density, paths = (earlier, 1000) if seen_lag else (now, 10_000)
    found = kst.likelihood(feedback(0.4), 0.0, times, data, density, dt=0.05, paths=paths, seed=1)
    assert found.log_likelihood == pytest.approx(exact, abs=5 / paths**0.5)


def test_memory_does_not_grow_with_the_span():
    def peak(end):
        tracemalloc.start()
        kst.solve(feedback(), 1.0, [0, end], dt=0.01, paths=16)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(10_000)
    assert peak(10_000) < 1.5 * peak(100)


def looking(lag, **options):
    return kst.SDE(lambda y, t, past: -past(lag(y, t)), small_noise, **options)


@pytest.mark.parametrize(
    ("sde", "options", "message"),
    [
        (feedback(lag=-0.1), {}, "from 0 up"),
        (looking(lambda y, t: -0.1), {}, "from 0 up"),
        (feedback(lag=np.nan), {}, "from 0 up"),
        (feedback(lag=1e15), {}, "of memory here"),
        (feedback(max_lag=0.5), {}, "longer SDE"),
        (looking(lambda y, t: t / 2), {}, "depends on the time or the state"),
        (looking(lambda y, t: t / 2, max_lag=0.3), {}, "At t=0.7, `drift` has a lag of 0.35"),
        (looking(lambda y, t: 0.5 - t, max_lag=1), {}, "from 0 up"),
        (feedback(), {"history": lambda t: [1, 2]}, "of shape"),
        (feedback(), {"history": lambda t: 1j}, "complex"),
        (feedback(), {"history": xr.DataArray([1, 1], {"time": [-0.5, 0]})}, "must cover"),
        (feedback(), {"scheme": "taylor-2.0"}, "slope of the past"),
        (feedback(), {"scheme": "exponential"}, "present state alone"),
        (kst.SDE(silent, silent), {"history": 1}, "no function declares"),
    ],
)
def test_bad_input(sde, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kst.solve(sde, 1.0, [0, 1], dt=0.1, **options)


def test_past_is_never_an_ordinary_name():
    with pytest.raises(ValueError, match="its own 'past'"):
        kst.solve(
            kst.SDE(lambda y, t, past: past, lambda y, t: 0.0, params={"past": 2.0}), 0, [0, 1]
        )
    with_a_default = kst.SDE(lambda y, t, past=None: -past(1.0), lambda y, t: 0.0)
    assert kst.solve(with_a_default, 1.0, [0, 1], dt=0.25).y[0, -1] == pytest.approx(0)


DECAY = kst.SDE(lambda y, t, past: -past(1.0), lambda y, t: 0.0)


def test_a_tolerance_is_sought_anew_for_another_history():
    kst.solve(DECAY, 1.0, [0, 1], atol=1e-3, history=lambda t: 1.0)
    found = kst.solve(DECAY, 1.0, [0, 1], atol=1e-3, history=lambda t: 1 + 20 * np.sin(40 * t))
    assert found.y[0, -1].item() == pytest.approx((1 - np.cos(40)) / 2, abs=1e-3)


@pytest.mark.parametrize(
    "history_of",
    [
        lambda level: level,
        lambda level: lambda t: level,
        lambda level: lambda t: level + 0 * len(repr(t)),  # which cannot be traced
        lambda level: xr.DataArray([level] * 101, {"time": np.linspace(-1, 0, 101)}),
    ],
)
def test_dask_tells_two_histories_apart(history_of):
    import dask

    options = {"dt": 0.01, "paths": 4, "chunks": 2, "seed": 1}
    lazy = [kst.solve(DECAY, 1.0, [0, 1], history=history_of(x), **options) for x in (1.0, 5.0)]
    ends = [x.y[0, -1].item() for x in dask.compute(*lazy)]
    assert ends == pytest.approx([0, -4], abs=0.05)


def test_a_lazy_run_keeps_the_history_and_the_drift_of_its_call():
    held = {}
    sde = kst.SDE(lambda y, t, past: held["gain"] * past(1.0), lambda y, t: 0.0)
    lazy = []
    for k in 1.0, 2.0:
        held.update(gain=k, level=k)
        lazy.append(
            kst.solve(sde, 0.0, [0, 1], dt=0.1, paths=4, chunks=2, history=lambda t: held["level"])
        )
    assert [x.y[0, -1].values.item() for x in lazy] == pytest.approx([1, 4])
