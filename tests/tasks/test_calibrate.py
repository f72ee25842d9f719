"""`calibrate` and its command, on targets from closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import known_means as known
import kst
from kst.cli.main import main

TIMES = np.array([0, 0.5, 1, 2])
QUICK = {"dt": 1 / 16, "paths": 1024, "scheme": "weak-2.0", "seed": 1}


def moments(y, t):
    return np.array([y, y * y])


def relaxing(unit=1.0, **guess):
    """From 2 units, at the rate 1.5, with the noise 0.6 units. Also returns the target."""
    params = {"rate": 0.5, "noise": 0.2 * unit, **guess}
    sde = kst.SDE(lambda y, t, rate: -rate * y, lambda y, t, noise: noise, params=params)
    mean = 2 * np.exp(-1.5 * TIMES[1:])
    square = mean**2 - 0.12 * np.expm1(-3 * TIMES[1:])
    return (sde, 2 * unit, TIMES, moments), np.column_stack([unit * mean, unit**2 * square])


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_fit_in_any_units_with_a_missing_entry(unit):
    problem, target = relaxing(unit)
    target[1, 0] = np.nan
    fit = {"rate": None, "noise": (0, None)}
    found = kst.calibrate(*problem, target, fit=fit, weights=[1 / unit, unit**-2], **QUICK)
    assert found.converged == 1
    assert_allclose([found.rate, found.noise], [1.5, 0.6 * unit], rtol=0.02)
    there = kst.expect(*problem, params={k: found[k].item() for k in fit}, **QUICK)
    assert_allclose(found.value, there.value, rtol=1e-12)
    assert_allclose(found.residual[1:], there.value[1:] - target, rtol=1e-9)
    assert len(found.kst.fit(ax=Figure().add_subplot()).lines) == 4


def test_weights_and_bounds_give_the_minimum_that_they_should():
    sde = kst.SDE(lambda y, t, v: v, lambda y, t: 0.0, params={"v": 0.0})
    target, weights = np.array([1.0, 1.0, 5.0]), np.array([3.0, 1.0, 0.5])
    best = np.sum(weights**2 * TIMES[1:] * target) / np.sum((weights * TIMES[1:]) ** 2)
    for limits, expected in ((None, best), ((None, 1), 1)):
        found = kst.calibrate(
            sde, 0, TIMES, None, target, fit={"v": limits}, weights=weights, **QUICK
        )
        assert found.converged == 1 and found.v == pytest.approx(expected, rel=1e-4)


def test_the_standard_errors_are_those_over_seeds():
    problem, target = relaxing(rate=1.4, noise=0.5)
    options = QUICK | {"sampling": "random", "fit": ["rate", "noise"]}
    fits = xr.concat(
        [kst.calibrate(*problem, target, **options | {"seed": k}) for k in range(48)], "seed"
    )
    for name in "rate", "noise":
        assert 0.6 < fits[name].std() / fits[f"{name}_standard_error"].mean() < 1.6


def test_an_array_is_fitted_over_a_sweep_to_a_labelled_target():
    dose = xr.DataArray([1.0, 2.0, 3.0], dims="dose")
    params = {"gains": np.zeros(2), "dose": dose}
    sde = kst.SDE(lambda y, t, gains, dose: gains @ [1, dose], lambda y, t: 0.1, params=params)
    target = xr.DataArray([2.0, 0.5], {"time": [2.0, 0.5]}) * (0.3 - dose.assign_coords(dose=dose))
    found = kst.calibrate(sde, 0.0, TIMES, None, target[:, ::-1], fit="gains", atol=1e-3, seed=1)
    assert_allclose(found.gains, [0.3, -1], atol=2e-3)
    assert found.residual.sel(time=1).isnull().all()


def test_a_table_is_read_by_its_times():
    problem, target = relaxing()
    table = pd.DataFrame(target, TIMES[1:])
    fits = [
        kst.calibrate(*problem, x, fit=["rate", "noise"], **QUICK) for x in (target, table[::-1])
    ]
    xr.testing.assert_identical(*fits)


def test_a_decision_is_fitted_through_its_bounds():
    problem, stop = known.decision_to_fit()
    found = kst.calibrate(*problem, stop=stop, fit=list(known.DECISION), atol=4e-3, seed=1)
    assert found.converged == 1 and abs(found.residual).max() < 4e-3
    assert_allclose([found[name] for name in known.DECISION], [*known.DECISION.values()], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [known.GUESS, *known.OTHER_GUESSES])
def test_heston_is_fitted_from_any_guess(guess):
    options = {"fit": known.LIMITS, "params": guess, "dt": 1 / 16, "paths": 2**18, "seed": 1}
    found = kst.calibrate(*known.heston_to_fit(), **options)
    assert found.converged == 1
    assert_allclose([found[name] for name in known.HESTON], [*known.HESTON.values()], rtol=0.05)


def test_no_slope_is_no_success():
    problem, _ = relaxing()
    with pytest.warns(
        kst.AccuracyWarning, match="do not pin down 'rate': the value shows no slope"
    ):
        found = kst.calibrate(
            *problem[:3], lambda y, t: max(y - 50, 0) + t, [1, 2, 3], fit="rate", **QUICK
        )
    assert found.converged == 0 and found.rate_standard_error == np.inf


def test_parameters_that_act_only_together_are_named():
    params = {"a": 1.0, "b": 2.0, "noise": 0.2}
    sde = kst.SDE(lambda y, t, a, b: -a * b * y, lambda y, t, noise: noise, params=params)
    with pytest.warns(kst.AccuracyWarning, match="do not pin down 'a', 'b': other values"):
        found = kst.calibrate(sde, 2.0, TIMES, moments, relaxing()[1], fit=list(params), **QUICK)
    assert found.a * found.b == pytest.approx(1.5, rel=0.02)
    assert found.noise_standard_error < 0.05


def test_a_fit_that_paths_cannot_follow_warns():
    sde = kst.SDE(lambda y, t, v: np.where(v < 1, v, np.nan), lambda y, t: 0.1, params={"v": 0.0})
    with pytest.warns(kst.AccuracyWarning, match="did not converge"):
        assert kst.calibrate(sde, 0.0, TIMES, None, 2 * TIMES[1:], fit="v", **QUICK).converged == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": np.ones((2, 3))}, r"the shape \(3, 2\)"),
        ({"target": np.full((3, 2), np.nan)}, "nothing to fit"),
        ({"target": xr.DataArray([[1, 1]], {"time": [0.7]}, ["time", "x"])}, "the time 0.7"),
        ({"weights": -1}, "not negative"),
        ({"fit": "speed"}, "not 'speed'"),
        ({"fit": {"rate": 2.0}}, "guess goes in `params`"),
        ({"fit": {"rate": (1, 2)}}, "must lie within"),
    ],
)
def test_bad_input_is_named(change, message):
    problem, target = relaxing()
    with pytest.raises(ValueError, match=message):
        kst.calibrate(*problem, **{"target": target, "fit": "rate", **QUICK, **change})


MODEL = """
y0, params, options = 0.0, {"v": 0.0}, {"paths": 16, "seed": 1}
drift, diffusion, of = lambda y, t, v: v, lambda y, t: 0.0, lambda y, t: [y, 2 * y]
"""
CLEAN = "time,a,b\n0.5,0.625,1.25\n1,,2.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FILES = [
    (CLEAN, [], "v = 1.25 "),
    (
        "\ufeffMeans, March\r\n,,\r\n" + CLEAN.title().replace("\n", ",\r\n") + ",,\r\n",
        [],
        "v = 1.25 ",
    ),
    (SEMICOLONS, ["--separator=;", "--decimal=,"], "v = 1.25 "),
    (SEMICOLONS, [], "separated by semicolons"),
    (SEMICOLONS, ["--separator=;"], "pass --decimal=,"),
    (CLEAN.replace(",", "\t"), [], "separated by tabs"),
    (CLEAN.replace(".", ","), [], "more cells than there are names"),
    (CLEAN.replace("2.5", '"1,002.5"'), [], "groups digits"),
    (CLEAN.replace("2.5", "25%"), [], "line 3: '25%' is not a number"),
    (CLEAN.partition("\n")[2], [], "needs a line of names"),
    (CLEAN + "1,2,3", [], "the time 1 twice"),
    ("", [], "needs a line of names"),
]


@pytest.mark.parametrize(("text", "flags", "message"), FILES)
def test_a_file_gives_the_same_fit_or_names_the_cause(text, flags, message, tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "target.csv").write_bytes(text.encode())
    files = [str(tmp_path / name) for name in ("model.py", "target.csv")]
    assert main(["calibrate", *files, "--fit=v=0:", *flags]) == (not message.startswith("v ="))
    assert message in "".join(capsys.readouterr())
