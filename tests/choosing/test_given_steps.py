"""With a given step, a run is right or it warns. The cure that it names works."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kst
import models
from kst.choosing.checks.response import response
from kst_classic import Euler


def warned(call, pattern, **options):
    """The result, and the options of each cure that its warning names."""
    with pytest.warns(kst.AccuracyWarning, match=pattern) as seen:
        result = call(**options)
    [text] = [str(x.message) for x in seen]
    cures = [{"dt": float(x)} for x in re.findall(r"dt=(\S+) or less", text)]
    cures += [{"scheme": x} for x in re.findall(r'scheme="(\S+)"', text)]
    assert cures
    return result, [options | cure for cure in cures]


def oscillators(n, second=1.0, metre=1.0, friction=0.02):
    """The mean square momentum settles at one, in these units."""

    def drift(y, t):
        return np.array([y[1], -y[0] / second**2 - friction / second * y[1]])

    size = np.array([[0], [(2 * friction / second) ** 0.5 * metre / second]])
    sde = kst.SDE(drift, lambda y, t: size, noise="diagonal", shape=(2, n))

    def temperature(**options):
        end = [0, 4 / friction * second]
        result = kst.solve(sde, np.zeros((2, n)), end, paths=4000 // n, seed=1, **options)
        return float((result.y[:, -1, 1] ** 2).mean()) * (second / metre) ** 2

    return temperature


@pytest.mark.parametrize(
    ("n", "second", "metre", "options"),
    [
        (1, 1.0, 1.0, {"dt": 0.45, "scheme": "guarded-2.5"}),
        (50, 1.0, 1.0, {"dt": 0.35, "scheme": "sra-1.5"}),
        (1, 1e-12, 1e-9, {"dt": 1e-14, "scheme": "euler"}),
        (1, 3e7, 1e4, {"dt": 1e7, "scheme": "heun"}),
    ],
)
@pytest.mark.thinned(4)
def test_a_wrong_temperature_warns(n, second, metre, options):
    temperature = oscillators(n, second, metre)
    wrong, cures = warned(temperature, "times its true energy", **options)
    assert abs(wrong - 1) > 0.12
    for cure in cures:
        assert abs(temperature(**cure) - 1) < 0.11


def test_the_default_has_the_right_temperature():
    assert abs(oscillators(1, 1e-12, 1e-9)(dt=0.45e-12) - 1) < 0.11


def test_one_point_of_a_sweep_is_enough_to_warn():
    def drift(y, t, friction):
        return np.array([y[1], -y[0] - friction * y[1]])

    friction = xr.DataArray([3.0, 1.0, 0.01], dims="friction")
    sde = kst.SDE(drift, lambda y, t: [0, 0.1], noise="diagonal", params={"friction": friction})
    with pytest.warns(kst.AccuracyWarning, match="true energy"):
        kst.expect(sde, [0, 0], [0, 300], dt=0.01, scheme="euler", paths=16, seed=1)


def test_a_complex_oscillator_warns_with_a_third_partys_scheme():
    class Mine(Euler):
        name = "mine"

    sde = kst.SDE(lambda z, t: (10j - 0.1) * z, lambda z, t: 0.1, noise="complex")
    with pytest.warns(kst.AccuracyWarning, match="period of 0.63"):
        kst.solve(sde, 0j, [0, 50], dt=1e-3, scheme=Mine(), seed=1)


def test_a_wrong_spectrum_warns():
    n, modes = 64, np.arange(16, 32)
    sde = kst.SDE(
        lambda u, t: 400 * (np.roll(u, 1) + np.roll(u, -1) - 2 * u) - u, lambda u, t: 1.0,
        noise="diagonal",
    )  # fmt: skip

    def upper_half(**options):
        u = kst.solve(sde, np.zeros(n), [0, 0.2], paths=100, seed=1, **options).y[:, -1]
        rates = 1 + 1600 * np.sin(np.pi * modes / n) ** 2
        return ((abs(np.fft.fft(u)) ** 2).mean(axis=0)[modes] * 2 * rates / n).mean()

    wrong, cures = warned(upper_half, "true variance", dt=0.01, scheme="stabilized")
    assert wrong < 0.75
    assert all(abs(upper_half(**cure) - 1) < 0.1 for cure in cures)


def test_fast_noise_that_an_implicit_scheme_damps_warns():
    sde = kst.SDE(lambda y, t: [y[1] - y[0], -1e3 * y[1]], lambda y, t: [[0], [2e3**0.5]])

    def variance(**options):
        return kst.solve(sde, [0, 0], [0, 1], paths=2000, seed=1, **options).y[:, -1, 1].var()

    wrong, cures = warned(variance, "true variance", dt=0.02, scheme="implicit-1.0")
    assert wrong < 0.2 and len(cures) == 2
    assert all(abs(variance(**cure) - 1) < 0.15 for cure in cures)


def test_a_fast_factor_in_the_noise_warns():
    """The first state is a martingale, whose volatility shares its noise."""
    sde = kst.SDE(lambda y, t: [0, -500 * y[1]], lambda y, t: [[0.2 * np.exp(y[1])], [5]])

    def mean(**options):
        return kst.expect(sde, [0, 0], [0, 1], paths=1024, seed=1, **options).value[-1, 0]

    wrong, cures = warned(mean, "moves a mean", dt=0.01, scheme="midpoint")
    assert abs(wrong) > 0.3
    assert all(abs(mean(**cure)) < 0.025 for cure in cures)


@pytest.mark.parametrize(
    ("scheme", "gain", "variance"),
    [
        ("euler", lambda z: 1 + z, lambda z: 1),
        ("heun", lambda z: 1 + z + z * z / 2, lambda z: abs(1 + z / 2) ** 2),
        ("midpoint", lambda z: (2 + z) / (2 - z), lambda z: abs(1 - z / 2) ** -2),
        ("implicit-1.0", lambda z: 1 / (1 - z), lambda z: abs(1 - z) ** -2),
        ("taylor-1.5", lambda z: 1 + z + z * z / 2, lambda z: 1 + z.real + abs(z) ** 2 / 3),
    ],
)
def test_the_response_of_a_scheme_is_its_stability_function(scheme, gain, variance):
    z = np.array([-0.3, 0.2j - 0.01, -40])
    found = response(kst.get_scheme(scheme), z)
    assert_allclose(found.gain, gain(z))
    assert_allclose(found.variance, variance(z) + 0 * z.real)


SOUND = [x for x in models.ALL if x not in (models.dimerisation, models.slow_and_fast)]


@pytest.mark.slow
@pytest.mark.parametrize("make", SOUND)
def test_no_false_alarm_on_a_model(make):
    for seed in range(5):
        make().solve(paths=4, seed=seed)


@pytest.mark.parametrize(
    ("drift", "y0", "dt"),
    [
        (lambda y, t: [y[1], (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], 0.01),  # van der Pol
        (lambda y, t: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]],
         [1, 1, 20], 0.001),  # Lorenz
        (lambda y, t: [y[1], -y[0] - y[1]], [0, 0], 0.05),
    ],
)  # fmt: skip
def test_an_attractor_sets_its_own_energy(drift, y0, dt):
    sde = kst.SDE(drift, lambda y, t: 0.1, noise="diagonal")
    for seed in range(10):
        kst.solve(sde, y0, [0, 100, 200], dt=dt, scheme="euler", paths=2, seed=seed)


# Explosions

BOUNDED = kst.SDE(lambda z, t: 0.0, lambda z, t: 2 * (1 - z**2))  # The true paths stay in (-1, 1).
EVERY_KIND = "euler heun srk-1.0 sri-1.5 weak-2.0 taylor-1.0 stabilized midpoint implicit-1.0 auto"


@pytest.mark.parametrize("scheme", EVERY_KIND.split())
def test_no_scheme_explodes_in_silence(scheme):
    for end, dt in (1, 0.1), (0.6, 0.1), (1, 0.04):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            y = kst.solve(BOUNDED, 0.0, [0, end], dt=dt, scheme=scheme, paths=5000, seed=1).y
        assert seen or abs(y).max(skipna=False) < 3


def test_an_explosion_is_seen_where_no_state_is_kept():
    options = {"dt": 0.1, "scheme": "euler", "paths": 20_000, "seed": 1}
    with pytest.warns(kst.AccuracyWarning, match="exploded|too long"):
        kst.expect(BOUNDED, 0.0, [0, 1], **options)
    with pytest.warns(kst.AccuracyWarning, match="exploded|too long"):
        kst.solve(BOUNDED, 0.0, [0, 1], observe={"z": lambda z, t: z}, save_state=False, **options)
