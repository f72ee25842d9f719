"""`convergence`, `compare` and the plots."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kst
from kst_taylor import Taylor15
from standard import EQUATIONS

SCALAR, TANH = EQUATIONS["scalar"], EQUATIONS["tanh"]
STEPS = [1 / 16, 1 / 32, 1 / 64, 1 / 128]


def tanh_solution(t, W):
    return np.tanh(W + np.arctanh(0.1))


def convergence(equation, **options):
    return kst.convergence(
        equation.sde(), equation.y0, [0, 1], **{"seed": 1, "dt": STEPS, **options}
    )


@pytest.fixture(scope="module")
def comparison():
    schemes = ["euler", "taylor-1.5", "sdeint-sri2"]
    return kst.compare(
        SCALAR.sde(), SCALAR.y0, [0, 1], schemes=schemes, dt=[1 / 16, 1 / 64], seed=1
    )


@pytest.mark.parametrize(
    ("scheme", "order"), [("euler", 0.5), ("taylor-1.0", 1), ("taylor-1.5", 1.5), ("auto", 2.5)]
)
def test_known_orders_are_recovered(scheme, order):
    study = convergence(SCALAR, scheme=scheme)
    assert abs(study.order - order) < 0.2
    assert study.order_low < study.order < study.order_high
    assert ((study.error_low < study.error) & (study.error < study.error_high)).all()
    assert study.limit == "none" or scheme == "auto"  # whose cuts are held to a budget


def test_a_broken_scheme_shows_a_low_order():
    class Broken(Taylor15):
        def mean_of_next_level(self, sde, y, t, dt):
            return -super().mean_of_next_level(sde, y, t, dt)

    assert convergence(SCALAR, scheme=Broken()).order_high < 1.25


@pytest.mark.parametrize("scheme", ["heun", "taylor-2.5"])
@pytest.mark.thinned(2)
def test_the_estimate_is_near_the_true_error(scheme):
    options = {"scheme": scheme, "paths": 20_000, "dt": STEPS[1:]}  # Of 16, a path may explode.
    exact = convergence(TANH, exact=tanh_solution, **options)
    ratio = convergence(TANH, **options).error / exact.error
    assert ((ratio > 1 / 1.5) & (ratio < 1.5)).all()


def test_it_says_what_limits_the_measurement():
    truncated = convergence(EQUATIONS["mild"], scheme="taylor-1.5", q=1, dt=STEPS[:2], paths=64)
    assert "truncation limits" in truncated.limit
    exact = kst.convergence(kst.SDE(lambda y, t: 1, lambda y, t: 1), 0, [0, 1], seed=1, paths=8)
    assert "reference limits" in exact.limit
    assert np.isnan(exact.order)


def test_the_default_steps_suit_a_fast_drift():
    study = kst.convergence(
        kst.SDE(lambda y, t: -200 * y, lambda y, t: 1), 1, [0, 1], scheme="euler", paths=16, seed=1
    )
    assert study.steps[0] >= 128
    assert study.resolved.all()


def test_compare(comparison):
    assert comparison.error.dims == comparison.seconds.dims == ("scheme", "dt")
    assert comparison.error.idxmin("scheme").values.tolist() == ["taylor-1.5"] * 2
    assert (comparison.error.diff("dt") < 0).all()
    assert (comparison.seconds > 0).all()


@pytest.mark.slow
def test_compare_by_default_takes_baselines_and_generators_and_skips_the_unfit():
    result = kst.compare(SCALAR.sde(), SCALAR.y0, [0, 1], dt=[1 / 16], paths=8)
    assert {"sdeint-sri2", "taylor-2.5", "taylor-1.5 (trigonometric)"} <= set(result.scheme.values)
    assert "sra-1.5 is for additive noise" in result.skipped


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact": lambda t, W: np.ones(3)}, r"shape \(1,\); got \(3,\)"),
        ({"dt": [1 / 997, 1 / 991]}, "do not lie on one grid"),
        ({"paths": 1}, "at least 2"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        convergence(SCALAR, **options)


def test_plots_have_names_and_take_axes(comparison):
    names = ["$\\undefined$ 'x'", "_скорость / 速度"]
    sde = kst.SDE(lambda y, t: -y, lambda y, t: np.eye(2), states=names)
    result = kst.solve(sde, [0, 1], np.linspace(0, 1, 9), paths=20, scheme="euler")
    figure, axes = plt.subplots(5)
    plots = [
        result.kst.paths,
        result.kst.fan,
        comparison.kst.convergence,
        comparison.kst.work_precision,
    ]
    for ax, plot in zip(axes, [*plots, convergence(SCALAR).kst.convergence], strict=True):
        assert plot(ax=ax) is ax
        assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()
    with pytest.warns(UserWarning, match="Glyph"):
        figure.canvas.draw()
    assert len(axes[0].get_legend().get_texts()) == 2
    np.testing.assert_allclose(axes[1].lines[1].get_ydata(), result.y[..., 1].median("path"))
    with pytest.raises(ValueError, match="result of compare"):
        result.kst.work_precision()


def test_plotting_without_matplotlib_names_the_extra(comparison, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"kst-sde\[plot\]"):
        comparison.kst.convergence()
