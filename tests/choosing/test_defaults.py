"""What a user gets who chooses nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kst
from standard import EQUATIONS, untraceable

TIMES = np.linspace(0, 1, 3)
DENSE = np.cos(np.arange(144.0)).reshape(12, 12) / 12


@pytest.mark.parametrize(
    ("drift", "diffusion", "y0", "scheme", "reason"),
    [
        (
            lambda y, t: -y,
            lambda y, t: np.sqrt(1 + y**2),
            1,
            "guarded-2.0",
            "smooth, with diagonal",
        ),
        (lambda y, t: -y, EQUATIONS["mild"].sde().diffusion, [1, 1], "guarded-2.0", "general"),
        (
            lambda y, t: -y,
            lambda y, t: np.outer(y, [0.1, 0.2]),
            [1, 1],
            "guarded-2.0",
            "commutative",
        ),
        (lambda y, t: -y, lambda y, t: 0.3 * y, 1, "guarded-3.0", "smooth"),
        (lambda y, t: -np.sign(y), lambda y, t: 1, 1, "sra-1.5", "not smooth"),
        (lambda y, t: 1 - y if t < 0.5 else -y, lambda y, t: y, 1, "guarded-2.5", "not smooth"),
        (lambda y, t: 1 - y, lambda y, t: np.sqrt(abs(y)), 1, "guarded-2.0", "not smooth"),
        (
            lambda y, t: np.tanh(DENSE @ y),
            lambda y, t: DENSE * np.sin(y),
            np.ones(12),
            None,
            "general",
        ),
    ],
)
def test_auto_reads_the_equation(drift, diffusion, y0, scheme, reason):
    result = kst.solve(kst.SDE(drift, diffusion), y0, TIMES, dt=1 / 256, seed=1)
    assert result.scheme == scheme if scheme else result.order < 2
    assert reason in result.scheme_reason
    assert result.backend == "compiled"


def test_auto_ignores_the_start_and_the_values_of_parameters():
    def choice(coupling, y0):
        def diffusion(y, t, coupling):
            return np.array([[1, coupling * y[1]], [coupling * y[0], 1]])

        sde = kst.SDE(lambda y, t: -y, diffusion, params={"coupling": coupling})
        result = kst.solve(sde, y0, TIMES, dt=0.02)
        return result.scheme, result.q

    assert choice(0, [0, 0]) == choice(0.0, [1, 2]) == choice(0.3, [5, 5])


@pytest.mark.parametrize(
    ("factor", "scheme"), [(0.25, "guarded-3.0"), (0.25 + 1e-12, "guarded-2.5")]
)
def test_a_drift_may_commute_through_its_constants(factor, scheme):
    sde = kst.SDE(lambda y, t: factor * y**3, lambda y, t: y**2 / 2)
    result = kst.solve(sde, 0.2, TIMES, dt=0.01, seed=1, save_noise=True)
    assert result.scheme == scheme
    assert_allclose(result.y, 1 / (5 - result.W.values / 2), rtol=1e-8)


def test_an_untraceable_function_warns_once_with_the_cause():
    sde = kst.SDE(untraceable(lambda y, t: -y), lambda y, t: 1)
    with pytest.warns(kst.AccuracyWarning, match="sra-1.5 in plain Python.*keeps state") as seen:
        kst.solve(sde, 1, TIMES)
    assert len(seen) == 1
    assert seen[0].filename == __file__


@pytest.mark.parametrize("name", ["two_noise", "scalar", "tanh"])
def test_the_unit_of_time_changes_nothing(name):
    sde, y0 = EQUATIONS[name].sde(), EQUATIONS[name].y0
    slow = kst.SDE(
        lambda y, t: sde.drift(y, t / 1000) / 1000,
        lambda y, t: sde.diffusion(y, t / 1000) / 1000**0.5,
    )
    seconds = kst.solve(sde, y0, TIMES, dt=0.02, paths=5, seed=1)
    milliseconds = kst.solve(slow, y0, 1000 * TIMES, dt=20, paths=5, seed=1)
    assert (seconds.scheme, seconds.q) == (milliseconds.scheme, milliseconds.q)
    assert_allclose(milliseconds.y, seconds.y, atol=1e-13)


@pytest.mark.parametrize("hide", [lambda function: function, untraceable])
def test_steps_that_are_too_long_warn_and_suggest_one(hide):
    sde, times = kst.SDE(hide(lambda y, t: -50 * y), lambda y, t: 0.01), np.linspace(0, 1, 11)
    with pytest.warns(kst.AccuracyWarning, match=r"too long.*dt=0\.004"):
        kst.solve(sde, 1.0, times, scheme="euler")
    assert abs(kst.solve(sde, 1.0, times, scheme="euler", dt=0.004).y[0, -1]) < 0.01


def test_stiffness_that_comes_later_or_in_a_rotation_warns_too():
    for drift in (lambda y, t: -99 * t * y), (lambda y, t: np.array([y[1], -900 * y[0]])):
        with pytest.warns(kst.AccuracyWarning, match="too long"):
            sde = kst.SDE(drift, lambda y, t: np.eye(2))
            kst.solve(sde, [0, 0], np.linspace(0, 1, 11), scheme="sra-1.5", seed=1)


@pytest.mark.parametrize(
    "name",
    [
        "geometric_brownian_motion",
        "ornstein_uhlenbeck",
        "cox_ingersoll_ross",
        "heston",
        "noncommutative",
    ],
)
def test_examples_have_their_moments(name):
    example = getattr(kst.examples, name)()
    dt = 1 / 64 if name == "noncommutative" else 1 / 256
    result = kst.solve(example.sde, example.y0, TIMES, dt=dt, paths=20_000, seed=1)
    y = result.y.values[:, 1:]
    assert not result.status.any()
    assert np.all(abs(y.mean(axis=0) - example.mean(TIMES[1:])) < 4 * y.std(axis=0) / len(y) ** 0.5)
    if example.variance:
        squares = (y - y.mean(axis=0)) ** 2
        assert np.all(
            abs(squares.mean(axis=0) - example.variance(TIMES[1:]))
            < 4 * squares.std(axis=0) / len(y) ** 0.5
        )
    if name in ("cox_ingersoll_ross", "heston"):
        assert 0 <= y[..., -1].min() < 1e-3 < y[..., -1].max() < 1


def test_the_double_well_settles_to_its_density():
    example, x = kst.examples.double_well(), np.linspace(-4, 4, 801)
    end = kst.solve(example.sde, example.y0, [0, 20], dt=0.05, paths=20_000, seed=1).y[:, -1]
    expected = np.average(x**2, weights=example.stationary_density((x, 0)))
    assert_allclose((end**2).mean("path"), [expected, 0.5], rtol=0.03)
