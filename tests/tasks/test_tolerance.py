"""`solve(rtol=, atol=)`, and the coupling by which the error of a seeded run is measured."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import kst
import models
from kst.api.arguments import job_of
from kst.cli.main import main
from kst.noise.coupled import Coupled, TruePaths, area_of, dropped_variance
from kst.noise.grid import Grid
from kst.noise.streams import Stream
from kst.tasks.paths import search
from standard import EQUATIONS, trial, untraceable

TIMES = np.linspace(0, 1, 5)
GBM = kst.examples.geometric_brownian_motion(sigma=0.8)
TANH = EQUATIONS["tanh"]


def rms(x):
    return np.sqrt((np.abs(x) ** 2).mean(axis=0))


def share_of_tolerance(result, truth):
    allowed = result.attrs["atol"] + result.attrs["rtol"] * rms(truth)
    return (rms(result.y.values - truth)[1:] / allowed[1:]).max()


def tanh_truth(result):
    return np.tanh(result.W.values + np.arctanh(0.1))


@pytest.mark.parametrize("scheme", ["auto", "euler", "taylor-1.5"])
@pytest.mark.parametrize("tolerance", [{"rtol": 1e-2}, {"atol": 2e-3}])
@pytest.mark.thinned(4)
def test_the_error_is_within_the_tolerance_and_is_reported(scheme, tolerance):
    options = {"paths": 2000, "seed": 1, "save_noise": True, "scheme": scheme}
    result = kst.solve(TANH.sde(), TANH.y0, TIMES, **tolerance, **options)
    assert 0.2 < share_of_tolerance(result, tanh_truth(result)) < 1
    assert scheme in ("auto", result.scheme)
    true = rms(result.y.values - tanh_truth(result))
    np.testing.assert_allclose(result.error, true, rtol=0.7, atol=1e-15)


@pytest.mark.parametrize("name", ["additive2", "mild"])
@pytest.mark.thinned(2)
def test_it_holds_on_a_given_path(name):
    given = trial(name)
    result = kst.solve(
        given.equation.sde(), given.equation.y0, [0, 1], atol=3e-3, brownian=given.path
    )
    assert 3e-4 < rms(result.y.values[:, -1] - given.truth).max() < 3e-3


def test_the_choice_depends_on_no_seed_paths_or_workers_and_the_attrs_repeat_it():
    mild, results = EQUATIONS["mild"], []
    for options in [{"paths": 5}, {"paths": 40, "workers": 1}, {"paths": 8, "chunks": 4}]:
        search._verdicts.clear()
        results.append(kst.solve(mild.sde(), mild.y0, TIMES, rtol=2e-3, seed=1, **options))
    for other in results[1:]:
        xr.testing.assert_identical(results[0], other.isel(path=slice(5)).compute())
    again = {
        name: results[0].attrs[name]
        for name in ("scheme", "integrals", "q", "dt", "breaks", "seed")
    }
    assert kst.solve(mild.sde(), mild.y0, TIMES, paths=5, **again).y.equals(results[0].y)


def test_a_remembered_verdict_is_not_taken_for_another_call():
    def steps(sigma=0.8, y0=1.0, **options):
        options = {"atol": 1e-3, "scheme": "taylor-1.0", "params": {"sigma": sigma}} | options
        return round(1 / kst.solve(GBM.sde, y0, [0, 1], **options).attrs["dt"])

    usual = steps()
    assert steps(sigma=0.4) < usual / 3 and steps(y0=5.0) > 3 * usual < steps(atol=2e-4)
    assert steps(dt=1e-4) == 10_000 and steps() == usual


def test_a_named_cut_stays():
    mild = EQUATIONS["mild"]
    assert kst.solve(mild.sde(), mild.y0, [0, 1], atol=3e-3, q=3).attrs["q"] == 3
    result = kst.solve(mild.sde(), mild.y0, [0, 1], atol=3e-3, q={(0, 0): 7})
    assert "I(0,0)=7" in result.attrs["q"]


def test_a_sweep_meets_it_at_every_point():
    sigma = xr.DataArray([0.1, 0.9, 0.3, 0.5, 0.2, 0.6], dims="sigma")
    options = {"params": {"sigma": sigma}, "paths": 4000, "seed": 1, "save_noise": True}
    result = kst.solve(GBM.sde, 1.0, TIMES, rtol=1e-3, scheme="taylor-1.5", **options)
    truth = np.exp((0.05 - sigma**2 / 2) * result.time + sigma * result.W.isel(noise=0))
    errors = ((result.y - truth) ** 2).mean("path") / (truth**2).mean("path")
    assert 2e-4 < errors.max() ** 0.5 < 1e-3


@pytest.mark.slow
def test_functions_that_cannot_be_traced():
    sde = kst.SDE(untraceable(TANH.sde().drift), TANH.sde().diffusion)
    with pytest.warns(kst.SpeedWarning):
        result = kst.solve(sde, TANH.y0, TIMES, atol=1e-2, paths=200, seed=1, save_noise=True)
    assert 0.1 < share_of_tolerance(result, tanh_truth(result)) < 1


@pytest.mark.parametrize(
    ("model", "rtol", "fine"),
    [
        (models.cir(), 1e-3, {"scheme": "taylor-1.0", "dt": 2.0**-13}),
        (models.lorenz96(100)._replace(end=0.25), 1e-2, {"scheme": "srk-1.0", "dt": 2.0**-15}),
        (models.slow_and_fast(), 2e-2, {"scheme": "heun", "dt": 2.0**-15}),
        (models.slow_and_fast(), 2e-3, {"scheme": "heun", "dt": 2.0**-15}),
    ],
    ids=["bounded", "large", "stiff", "stiff, with a jitter that must be resolved"],
)
@pytest.mark.thinned(2)
def test_real_models(model, rtol, fine):
    cells = np.arange(0, model.end + fine["dt"] / 2, fine["dt"])
    noises = 100 if np.size(model.y0) > 2 else 1
    given = {"seed": None, "brownian": kst.BrownianPath(cells, noises, paths=64, seed=1)}
    result, truth = model.solve(dt=None, rtol=rtol, **given), model.solve(**fine, **given)
    assert 0.05 < share_of_tolerance(result, truth.y.values) < 1


def test_it_turns_to_a_stiff_scheme():
    """The fast state is within 1e-6 of cos(W), where W is the slow one."""
    sde = kst.SDE(lambda y, t: [0, 1e13 * (np.cos(y[0]) - y[1])], lambda y, t: [[1.0], [0.0]])
    result = kst.solve(sde, [0, 1], TIMES, atol=1e-3, paths=200, seed=1, save_noise=True)
    W = result.W.values
    assert share_of_tolerance(result, np.concatenate([W, np.cos(W)], axis=-1)) < 1
    assert result.scheme == "exponential" and result.attrs["dt"] > 1e-4


def test_a_slow_state_keeps_it_beside_a_very_fast_one():
    model = models.slow_and_fast(2e4)._replace(end=0.25)
    path = kst.BrownianPath(np.linspace(0, model.end, 2**15 + 1), 1, paths=64, seed=1)
    result = model.solve(dt=None, atol=1e-2, seed=None, brownian=path)
    truth = model.solve(dt=2.0**-17, scheme="heun", seed=None, brownian=path)
    assert result.attrs["dt"] > 1e-3 and share_of_tolerance(result, truth.y.values) < 1


def test_it_goes_with_events_a_random_start_and_hidden_states():
    dose = kst.Event("dose", at=[0.3], then=lambda y, t: y + 1)
    sde = kst.SDE(lambda y, t: -y, lambda y, t: 0.0, events=[dose])
    options = {"observe": {"level": lambda y, t: y}, "save_state": False, "paths": 9}
    result = kst.solve(sde, lambda rng: rng.uniform(1, 2), [0, 1], atol=1e-7, **options)
    exact = result.level[:, 0] * np.exp(-1) + np.exp(-0.7)
    assert abs(result.level[:, 1] - exact).max() < 1.5e-7 and "y" not in result


@pytest.mark.slow
def test_chaos_is_refused_with_the_time_up_to_which_it_holds():
    def lorenz(y, t):
        return np.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])

    sde = kst.SDE(lorenz, lambda y, t: np.array([[0.1], [0], [0]]))
    with pytest.raises(ValueError, match=r"holds up to t=\d.*kst.expect"):
        kst.solve(sde, [1, 1, 1], np.linspace(0, 100, 51), rtol=1e-2)


def test_a_tolerance_near_rounding_is_refused():
    with pytest.raises(ValueError, match="times yours can be met"):
        kst.solve(TANH.sde(), TANH.y0, [0, 1], rtol=1e-16)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, "rtol"),
        ({"atol": np.nan}, "atol"),
        ({"rtol": 0}, "must be positive"),
        ({"rtol": 0.1, "observe": {"error": lambda y, t: y}}, "named 'error'"),
    ],
)
def test_bad_tolerances(options, message):
    with pytest.raises(ValueError, match=message):
        kst.solve(GBM.sde, 1.0, [0, 1], **options)


def test_the_drop_in_and_the_command_line_take_it(tmp_path):
    for solver in kst.sdeint.itoint, kst.sdeint.stratint:
        y = solver(lambda y, t: -y * y, lambda y, t: 0.0, 1.0, TIMES, atol=1e-8)
        np.testing.assert_allclose(y[:, 0], 1 / (1 + TIMES), atol=1e-8, rtol=0)
    model, out = tmp_path / "model.py", tmp_path / "out.nc"
    model.write_text("y0, times = 1.0, [0, 1]\ndrift = lambda y, t: -y\ndiffusion = lambda y, t: 0")
    assert main(["solve", str(model), "--rtol", "1e-7", "--out", str(out)]) == 0
    with xr.open_dataset(out) as stored:
        assert abs(stored.y[:, -1] * np.e - 1).max() < 1e-7 and stored.rtol == 1e-7


@pytest.mark.parametrize(("m", "q"), [(2, 0), (2, 3), (3, 1), (5, 2)])
def test_the_coupled_tail_has_the_law_of_a_seeded_one_and_follows_the_true_area(m, q):
    path = kst.BrownianPath(np.linspace(0, 1, 161), m, paths=1024, seed=1)
    truth, pairs = TruePaths(path, 2 * q + 6), m * (m - 1) // 2
    basis = job_of(GBM.sde, 1.0, Grid([0, 1])).method.basis
    source, everything = Coupled(truth, Grid([0, 1], 1 / 40), basis), (truth.numbers, range(40))
    tails = source.with_tail(q).numbers(Stream.AREA_TAILS, *everything, pairs)
    modes = source.numbers(Stream.MODES, *everything, (q + 1) * m)
    numbers = np.concatenate([tails, modes], axis=1).swapaxes(0, 1).reshape(-1, 40 * 1024)
    for power in numbers, numbers**2:  # the size of a true tail depends on the last modes
        assert abs(np.corrcoef(power) - np.eye(len(power))).max() < 0.025
    assert min(stats.kstest(row, "norm").pvalue for row in numbers[:pairs]) > 1e-3

    dropped = truth.areas(source.edges, truth.numbers) - area_of(modes.reshape(40, q + 1, m, -1))
    dropped = dropped[:, 0, 1].ravel() / dropped_variance(q) ** 0.5
    assert abs(dropped.var() - 1) < 0.04 and np.corrcoef(dropped, numbers[0])[0, 1] > 0.8
    assert np.corrcoef(dropped**2, numbers[pairs + q * m] ** 2)[0, 1] > 0.04


@pytest.mark.slow
def test_with_the_tail_the_error_falls_as_the_cut_and_not_as_its_root():
    mild = EQUATIONS["mild"]
    options = {"scheme": "taylor-2.5", "dt": [1 / 64], "seed": 1, "paths": 400}
    errors = [
        kst.convergence(
            mild.sde(), mild.y0, [0, 1], q={(0, 0): q, (0, 0, 0): 4}, **options
        ).error.item()
        for q in (1, 7)
    ]
    assert 3 < errors[0] / errors[1] < 5  # the root would give 2.2


def test_studies_have_every_output_time_and_take_stiff_equations():
    exact = {"exact": lambda t, W: np.tanh(W + np.arctanh(0.1)), "paths": 4000, "seed": 1}
    options = {"scheme": "euler", "dt": 1 / 64}
    study = kst.convergence(TANH.sde(), TANH.y0, TIMES, **options, **exact)
    run = kst.solve(TANH.sde(), TANH.y0, TIMES, paths=4000, seed=2, save_noise=True, **options)
    true = rms(run.y.values - tanh_truth(run))[:, 0]
    np.testing.assert_allclose(study.error_by_time[0], true, 0.1, 1e-15)
    stiff = models.slow_and_fast()
    study = kst.convergence(stiff.sde, stiff.y0, [0, 1], scheme="implicit-2.0", dt=[1 / 32], seed=1)
    assert 2e-3 < study.error < 2e-2  # the jitter of the fast state, 0.3 / sqrt(4000) or so


def test_a_network_meets_a_tolerance_although_euler_s_paths_part():
    model = models.hopf_brain()
    path = kst.BrownianPath(np.linspace(0, model.end, 2**15 + 1), 80, paths=8, seed=1)
    given = {"seed": None, "brownian": path}
    found = model.solve(dt=None, atol=5e-5, **given)
    truth = model.solve(dt=model.end / 2**15, scheme="heun", **given)
    assert 0.05 < share_of_tolerance(found, truth.y.values) < 1
