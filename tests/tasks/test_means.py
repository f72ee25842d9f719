"""`expect`: its samples, its derivatives, and what it says when it cannot answer."""

import _thread
import signal
import threading
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from scipy.integrate import quad
from scipy.linalg import expm

import known_means as known
import kst
import models
from kst.choosing import policy
from kst.cli.main import main
from kst.noise import sobol
from kst.noise.grid import Grid
from kst.noise.shared import Block, Outline
from kst.tasks.means import reach

BROWNIAN = kst.SDE(lambda y, t: 0, lambda y, t: 1)
GROWTH = np.exp(0.05)


def assert_close(found, exact, name="value", slack=0.0):
    error = found["standard_error" if name == "value" else f"{name}_standard_error"]
    value, error = (x.isel(time=-1).values.squeeze() for x in (found[name], error))
    assert np.all(np.abs(value - exact) <= 4 * error + slack), (value, exact, error)
    assert np.all(error <= 0.05 * np.abs(exact).max())


def slope_of(exact, x):
    return (exact(1.0001 * x) - exact(0.9999 * x)) / (0.0002 * x)


# Samples


def test_the_points_are_scipy_s():
    ours = sobol._reversed(sobol._points(np.arange(40), np.arange(1024))) / 2**32
    theirs = stats.qmc.Sobol(40, scramble=False, bits=32).random_base2(10)
    assert sorted(map(tuple, ours.T)) == sorted(map(tuple, theirs))


def test_each_scrambling_has_one_normal_number_in_each_stratum():
    uniform = special.ndtr(sobol.draw(1, sobol.normal, np.arange(9), range(2**14)))
    strata = np.sort(uniform.reshape(9, 1024, 16), axis=1) * 1024 - np.arange(1024)[:, None]
    assert strata.min() > -1e-4 and strata.max() < 1 + 1e-4
    assert stats.kstest(strata.ravel(), "uniform").pvalue > 0.01


@pytest.mark.parametrize(("dt", "noises"), [(0.3, 2), (0.01, 3), (0.2, 70)])
def test_the_increments_are_independent_standard_normals(dt, noises):
    grid = Grid([0, 0.1, 1], dt)
    mixing = np.linalg.cholesky(models.correlations(noises))
    block = Block(Outline(1, grid, noises, True, mixing), range(2**14))
    normals = np.concatenate([block.increments(range(k, k + 1)) for k in range(grid.steps)])
    normals = normals.reshape(-1, 2**14)
    assert np.abs(normals @ normals.T / 2**14 - np.eye(len(normals))).max() < 0.05


def test_random_sampling_is_the_mean_of_solve():
    model, options = models.heston(), {"dt": 0.1, "paths": 1001, "seed": 3, "scheme": "taylor-1.0"}
    y = kst.solve(model.sde, model.y0, [0, 0.5, 1], **options).y
    found = kst.expect(model.sde, model.y0, [0, 0.5, 1], sampling="random", **options)
    xr.testing.assert_allclose(found.value, y.mean("path"), rtol=1e-12)
    assert np.allclose(found.standard_error, y.std("path") / 1001**0.5, rtol=0.2, atol=1e-12)


def test_sobol_points_cut_the_error_of_an_asian_call():
    options = {"paths": 2**14, "dt": 1 / 16, "seed": 1, "scheme": "euler"}
    errors = [known.asian().expect(sampling=x, **options) for x in ("random", "sobol")]
    assert errors[0].standard_error[-1] > 10 * errors[1].standard_error[-1]


def test_bits_depend_on_neither_workers_nor_chunks():
    from distributed import Client

    def run(**options):
        return known.merton().expect(rtol=2e-3, seed=1, wrt="rate", **options)

    alone = run(workers=1)
    xr.testing.assert_identical(run(workers=3), alone)
    xr.testing.assert_identical(run(chunks=10_000), alone)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        sde, options = kst.SDE(lambda y, t: -y, lambda y, t: y), {"paths": 10**5, "seed": 1}
        apart = kst.expect(sde, 1, [0, 1], lambda y, t: y**2, dt=0.1, chunks=20_000, **options)
    xr.testing.assert_identical(
        apart, kst.expect(sde, 1, [0, 1], lambda y, t: y**2, dt=0.1, **options)
    )


def test_memory_does_not_follow_the_paths():
    def peak(paths):
        tracemalloc.start()
        kst.expect(BROWNIAN, 0, [0, 1], paths=paths, workers=1)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10**4)
    assert peak(3 * 10**6) < 1.1 * peak(10**5)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_a_long_run(workers):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
    kst.expect(BROWNIAN, 0, [0, 1], paths=10**4, dt=1e-3)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        kst.expect(BROWNIAN, 0, [0, 1], paths=4 * 10**9, dt=1e-3, workers=workers, progress=False)


# Models


def test_a_sweep_of_strikes_and_volatilities():
    sigma = xr.DataArray([0.1, 0.3], {"sigma": [0.1, 0.3]})
    strike = xr.DataArray([90.0, 100, 110], {"strike": [90, 100, 110]})
    sde = kst.SDE(
        known.stock().drift, known.stock().diffusion, params={"sigma": sigma, "K": strike}
    )
    found = kst.expect(sde, 100, [0, 1], lambda S, t, K: max(S - K, 0), atol=0.01, wrt="K", seed=1)
    exact = known.black(100 * GROWTH, sigma.values[:, None], strike.values)
    assert found.value.dims == ("sigma", "strike", "time")
    assert np.abs(found.value[..., -1] - exact).max() < 0.01
    slopes = slope_of(lambda K: known.black(100 * GROWTH, sigma.values[:, None], K), strike.values)
    assert_close(found, slopes, "d_K", slack=2e-3)
    assert len(found.kst.band().lines) == 2


def test_the_state_is_the_default_and_keeps_its_names():
    example, times = kst.examples.ornstein_uhlenbeck(), np.linspace(0, 1, 5)
    found = kst.expect(example.sde, example.y0, times, atol=1e-3, seed=1)
    assert np.abs(found.value.sel(state="x") - example.mean(times)[:, 0]).max() < 1e-3
    [line] = found.kst.band().lines
    assert np.array_equal(line.get_ydata(), found.value[:, 0])


@pytest.mark.slow
def test_a_complex_matrix():
    model = models.cavity(4)
    found = kst.expect(model.sde, model.y0, [0, 1], atol=3e-3, seed=1)
    columns = [model.sde.drift(x.reshape(4, 4), 0).ravel() for x in np.eye(16)]
    exact = (expm(np.transpose(columns)) @ model.y0.ravel()).reshape(4, 4)
    assert np.abs(found.value[-1] - exact).max() < 3e-3


def test_a_random_start_a_wall_and_a_running_maximum():
    start = kst.expect(
        BROWNIAN, lambda rng: rng.normal(0, 2), [0, 1], lambda y, t: y * y, rtol=0.01, seed=1
    )
    assert_close(start, 5)
    walled = kst.SDE(lambda y, t: 0, lambda y, t: 1, bounds=(0, None))
    assert_close(kst.expect(walled, 0, [0, 1], rtol=0.01, seed=1), np.sqrt(2 / np.pi))
    top = {"top": kst.Running("max", lambda y, t: y)}
    found = kst.expect(BROWNIAN, 0, [0, 1], lambda y, t, top: top, observe=top, rtol=0.01, seed=1)
    assert_close(found, np.sqrt(2 / np.pi))


def test_counts_of_events():
    sde = kst.SDE(lambda y, t: 0, lambda y, t: 1, events=[kst.Event("hit", rate=3, keep=1)])
    found = kst.expect(sde, 0, [0, 1], lambda y, t, hit_count: hit_count**2, rtol=0.01, seed=1)
    assert_close(found, 12)


@pytest.mark.parametrize("observe", [None, {"unused": lambda y, t: y}])
def test_a_stopped_motion_with_survival_weighting_or_without(observe):
    def of(y, t, stopped, stop_time):
        return np.array([stopped, y, y**2 - stop_time, stopped * np.exp(-stop_time)]) + 1

    options = {"stop": lambda y, t: y, "observe": observe, "paths": 2**16, "dt": 0.02, "seed": 1}
    found = kst.expect(BROWNIAN, 0.5, [0, 1, 20], of, **options).sel(time=[0, 1])
    root = np.sqrt(2)
    discounted = sum(np.exp(way * root / 2) * stats.norm.cdf(-0.5 - way * root) for way in (1, -1))
    assert_close(found, 1 + np.array([2 * stats.norm.cdf(-0.5), 0.5, 0.25, discounted]), slack=2e-3)


def test_chaos_has_means():
    def lorenz(y, t):
        return np.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])

    def of(y, t):  # In the long run the drift of z has mean zero.
        return 10 + lorenz(y, t)[2] / 10

    sde = kst.SDE(lorenz, lambda y, t: 3.0, noise="diagonal")
    found = kst.expect(sde, [1, 1, 20], [0, 30], of, atol=0.2, seed=1)
    assert abs(found.value[-1] - 10) < 0.2


def test_a_stiff_variance():
    sde = kst.SDE(lambda y, t: -1e4 * y, lambda y, t: 100)
    found = kst.expect(sde, 0, [0, 1], lambda y, t: y**2, rtol=0.05, seed=1)
    assert abs(found.value[-1] - 0.5) < 0.035  # one run in twenty may miss the tolerance


def test_a_fast_state_costs_no_steps():
    model, options = models.slow_and_fast(2e7), {"atol": 2e-3, "seed": 1}
    found = kst.expect(model.sde, model.y0, [0, 1], lambda y, t: y[0], **options)
    slow = kst.SDE(lambda x, t: np.sin(2 * x) - x**2, lambda x, t: 0.3 * np.cos(x))
    assert abs(found.value[-1] - kst.expect(slow, 1, [0, 1], **options).value[-1, 0]) < 4e-3
    assert found.attrs["dt"] > 1e-4


@pytest.mark.parametrize("vectorized", [False, True])
def test_functions_that_cannot_be_traced(vectorized):
    sde = kst.SDE(lambda y, t: -y + 0 * special.airy(y)[0], lambda y, t: 1, vectorized=vectorized)
    with pytest.warns(kst.SpeedWarning) if not vectorized else np.errstate():
        found = kst.expect(sde, 1.0, [0, 1], atol=0.05, seed=1)
    assert abs(found.value[-1] - np.exp(-1)) < 0.05


def test_a_payoff_that_cannot_be_traced():
    with pytest.warns(kst.SpeedWarning, match="`of` for each path"):
        found = kst.expect(
            BROWNIAN, 0, [0, 1], lambda y, t: stats.norm.cdf(y + 1), paths=256, seed=1
        )
    assert_close(found, stats.norm.cdf(0.5**0.5))


# Derivatives


@pytest.mark.parametrize("problem", [known.digital, known.barrier])
def test_delta_and_vega_see_jumps(problem):
    found = problem().expect(rtol=4e-3, wrt=["y0", "sigma"], seed=1)
    sigma = problem().sde.params["sigma"]
    delta, vega = (
        slope_of(lambda x: problem(x).exact, 100),
        slope_of(lambda x: problem(sigma=x).exact, sigma),
    )
    assert found.d_y0.dims == ("time", "y0_state")
    assert abs(found.d_y0[-1, 0] - delta) < 4 * found.d_y0_standard_error[-1, 0] + 0.01 * delta
    assert abs(found.d_sigma[-1] - vega) < 4 * found.d_sigma_standard_error[-1] + 0.03 * abs(vega)
    assert found.d_y0_standard_error[-1, 0] < 0.05 * delta


def test_the_derivative_by_a_jump_rate():
    found = known.merton().expect(rtol=2e-3, wrt="rate", seed=1)
    exact = slope_of(lambda x: known.merton(x).exact, 0.5)
    assert abs(found.d_rate[-1] - exact) < 4 * found.d_rate_standard_error[-1] < abs(exact)


def test_a_derivative_from_a_start_on_a_wall():
    model = models.cir()
    found = kst.expect(model.sde, 0.0, [0, 1], rtol=2e-3, wrt="y0", seed=1)
    assert_close(found, np.exp(-2), "d_y0", slack=3e-3)


# What cannot be answered


def far(y, t):
    return y > 8


def test_no_hit_is_no_certainty():
    with pytest.warns(kst.AccuracyWarning, match="same value on all 1,000 paths"):
        found = kst.expect(BROWNIAN, 0, [0, 1], far, paths=1000, seed=1)
    assert found.value[-1] == 0 and found.standard_error[-1] >= 1e-3
    with pytest.raises(ValueError, match=r"has been zero on all.*Give an `atol`"):
        kst.expect(BROWNIAN, 0, [0, 1], far, rtol=0.1, seed=1)


def test_differences_at_the_zero_of_a_root_get_a_warning():
    with pytest.warns(kst.AccuracyWarning, match="weak-2.0 may converge to a wrong limit"):
        known.heston_at_zero().expect(scheme="weak-2.0", dt=0.01, paths=256, seed=1)


def test_failed_paths_are_counted():
    sde = kst.SDE(lambda y, t: np.log(y), lambda y, t: 1)
    with pytest.raises(ValueError, match=r"\d+ of 1,000 paths failed, the first by t="):
        kst.expect(sde, 1.0, [0, 1], paths=1000, dt=0.01, seed=1)
    with pytest.raises(ValueError, match="`of` is NaN or infinite on"):
        kst.expect(BROWNIAN, 1.0, [0, 1], lambda y, t: np.log(y), paths=1000, seed=1)


def test_a_long_wait_is_announced(monkeypatch):
    monkeypatch.setattr(reach, "OPERATIONS_IN_AN_HOUR", 1e6)
    monkeypatch.setattr(policy, "FIRST_HIT_WORK", 1e6)
    with pytest.warns(kst.SpeedWarning, match="will take about .* hours"):
        assert_close(known.asian().expect(rtol=1e-3, seed=1), known.asian().exact, slack=3e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a tolerance"),
        ({"rtol": 0.1, "paths": 10}, "not both"),
        ({"rtol": 1e-17}, "cannot be reached"),
        ({"paths": 10, "sampling": "halton"}, "sampling"),
        ({"paths": 10, "wrt": "mu"}, r"takes .* \['sigma'\], not 'mu'"),
        ({"paths": 10, "of": lambda S, t, K: S - K}, "K"),
        ({"paths": 10, "of": 3}, "must be a function"),
        ({"rtol": 0.1, "y0": [[1.0], [2.0]]}, "cannot have a value for each"),
    ],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kst.expect(**{"sde": known.stock(), "y0": 100.0, "times": [0, 1], **options})


def test_the_command_line(tmp_path, capsys):
    model = tmp_path / "model.py"
    model.write_text(
        "drift = lambda S, t: 0.05 * S\ndiffusion = lambda S, t, sigma: sigma * S\n"
        "of = lambda S, t: max(S - 100, 0)\ny0, times, params = 100, [0, 1], {'sigma': 0.3}\n"
    )
    words = ["--rtol=1e-3", "--param=sigma=0.2", "--wrt=y0", "--seed=1", f"--out={tmp_path}/a.nc"]
    assert main(["expect", str(model), *words]) == 0
    assert "d_y0_standard_error" in capsys.readouterr().out
    found = xr.load_dataset(tmp_path / "a.nc")
    assert_close(found, known.black(100 * GROWTH, 0.2), slack=0.01)
    assert_close(found, GROWTH * stats.norm.cdf(0.35), "d_y0", slack=1e-3)


@pytest.mark.parametrize("backend", ["auto", "python"])
def test_stop_times_have_their_exact_law_with_long_steps(backend):
    """A wall that moves evenly is met at an inverse Gaussian time, whatever the steps."""
    law, atol = stats.invgauss(1 / 1.5), 2e-3 if backend == "auto" else 0.1
    mean_time, chance = quad(law.sf, 0, 2)[0], law.cdf(2)
    on_the_wall = chance - 0.5 * (mean_time - 2 * (1 - chance))

    def of(x, t, stop_time, stopped):
        return np.array([stop_time, stop_time < 0.3, stopped * x])

    sde, options = kst.SDE(lambda x, t: 1.0, lambda x, t: 1.0), {"seed": 1, "backend": backend}
    found = kst.expect(sde, 0.0, [0, 2], of, stop=lambda x, t: 1 - t / 2 - x, atol=atol, **options)
    np.testing.assert_allclose(found.value[-1], [mean_time, law.cdf(0.3), on_the_wall], atol=atol)
    assert found.attrs["dt"] >= 1 / 16  # With a bias in the times, it would be near the tolerance.


@pytest.mark.slow
def test_a_decision_between_walls_that_close_in():
    problem = known.decision()
    found = problem.expect(atol=3e-3, seed=1)
    np.testing.assert_allclose(found.value[-1], problem.exact, atol=3e-3)
