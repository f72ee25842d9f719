"""Without a named scheme, the steps are right in law, or the call says what would help."""

import _thread
import signal
import threading

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, special, stats

import kst
import random_equations
from kst.choosing.pilot import ladder, steps, trial
from standard import untraceable

WELL = kst.SDE(lambda x, t, a: a * x - x**3, lambda x, t: 1.0, params={"a": 1.0})


def last(sde, y0, times, paths=20_000, **options):
    return kst.solve(sde, y0, times, paths=paths, seed=1, **options).isel(time=-1)


def diagonal(drift, *sizes):
    return kst.SDE(drift, lambda y, t: np.array(sizes), noise="diagonal")


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("call", ["defaults", "stepper", "mean", "tolerance"])
@pytest.mark.thinned(5)
def test_random_equations(call, seed):
    assert (random_equations.CALLS[call](random_equations.case(seed)) or 0) <= 1


def test_a_random_likelihood():
    assert random_equations.likelihood(random_equations.case(7)) <= 1


def test_a_pilot_that_accepts_anything_fails_them(monkeypatch):
    monkeypatch.setattr(trial.Pilot, "verdict", lambda *_, **__: trial.Verdict(1))
    monkeypatch.setattr(ladder, "objection", lambda *_: None)
    monkeypatch.setattr(steps, "_choices", steps.Memory())
    assert random_equations.defaults(random_equations.case(3)) > 3


# What shortcuts and long steps would get wrong


def test_an_oral_dose_makes_no_drug():
    sde = diagonal(lambda y, t: np.array([-1.5 * y[0], 1.5 * y[0] - 0.1 * y[1]]), 0, 0.3)
    found = kst.solve(sde, [8, 0], np.arange(25.0), paths=4000, seed=1).y[:, 2, 1].mean()
    assert abs(found - 12 / 1.4 * (np.exp(-0.2) - np.exp(-3))) < 0.08


def test_a_total_stays_to_rounding():
    sde = diagonal(lambda y, t: np.array([-2 * y[0], 2 * y[0], -y[2]]), 0, 0, 0.1)
    assert abs(last(sde, [100, 0, 0], np.arange(11.0), 1).y[0, :2].sum() - 100) < 1e-9


def test_a_guard_that_halves_both_sides_proves_nothing():
    sde = diagonal(lambda y, t: np.array([y[1], -y[0]]), 0, 1e-4)
    assert abs(last(sde, [1, 0], [0, 16 * np.pi], 4, dt=np.pi).y[0, 0] - 1) < 0.02


def test_a_rate_that_changes_within_a_step():
    death = kst.Event("death", rate=lambda age, t: 1e-4 * np.exp(0.09 * age), then="stop")
    life = integrate.quad(lambda t: np.exp(-1e-4 / 0.09 * np.expm1(0.09 * t)), 0, 120)[0]
    sde = kst.SDE(lambda age, t: 1.0, lambda age, t: 0.0, events=[death])
    assert abs(last(sde, 0.0, [0, 120]).stop_time.mean() - life) < 0.9


def test_the_state_at_a_death_whose_rate_depends_on_it():
    """Its density is the rate times the solution of Feynman and Kac's equation, over all time."""
    x, gap = np.linspace(-6, 6, 1201, retstep=True)
    up, down = (np.eye(len(x), k=k) * (0.5 / gap**2 - k * x[:, None] / (2 * gap)) for k in (1, -1))
    generator = up + down - np.diag(1 / gap**2 + x**4 / 4)
    density = x**4 * np.linalg.solve(-generator.T, 1.0 * (abs(x) < gap / 2))
    death = kst.Event("death", rate=lambda y, t: y**4 / 4, then="stop")
    found = last(kst.SDE(lambda y, t: -y, lambda y, t: 1.0, events=[death]), 0, [0, 80], 100_000)
    assert found.y.std() == pytest.approx(np.average(x**2, weights=density) ** 0.5, rel=0.02)


def test_a_payoff_of_a_running_mean():
    stock = kst.SDE(lambda S, t: 0 * S, lambda S, t: 0.2 * S)
    options = {"observe": {"g": kst.Running("mean", lambda S, t: np.log(S))}, "paths": 2**16}
    found = kst.expect(stock, 1.0, [0, 1], lambda S, t, g: max(np.exp(g) - 1, 0), seed=1, **options)
    mean, size = -0.01, 0.2 / 3**0.5
    right = np.exp(mean + size**2 / 2) * special.ndtr(mean / size + size) - special.ndtr(
        mean / size
    )
    assert abs(found.value[-1] - right) < 0.01 * right


def test_a_far_level_of_a_fast_state_is_not_reached():
    sde = kst.SDE(lambda y, t: -200 * y, lambda y, t: 20.0)
    assert last(sde, 0.0, [0, 1], 2000, dt=0.1, stop=lambda y, t: 6 - y).status.mean() < 0.01


def test_a_qubit_stays_in_its_disc():
    sde = kst.SDE(
        lambda r, t: np.array([-2 * r[0], 0.0]),
        lambda r, t: np.array([[-2 * r[0] * r[1]], [2 * (1 - r[1] ** 2)]]),
    )
    assert abs(last(sde, [1, 0], [0, 1], dt=0.1).y).max() < 1.05


def test_many_jumps_between_outputs():
    decay = kst.Event("decay", rate=lambda y, t: y, then=lambda y, t: y - 1)
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t: 0.0, events=[decay])
    assert abs(last(sde, 30_000.0, [0, 1], 10).y.mean() - 30_000 / np.e) < 150


def test_chaos_settles_to_the_balance_of_its_equation():
    """In Lorenz's, the mean of x² is then 8/3 of that of z."""
    sde = diagonal(
        lambda y, t: np.array(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        ),
        *(0, 2, 2),
    )
    y = kst.solve(sde, [1, 1, 20], [0, *range(20, 40)], paths=2000, seed=1).y[:, 1:]
    assert (y[..., 0] ** 2).mean() / y[..., 2].mean() == pytest.approx(8 / 3, rel=0.02)


def test_a_function_that_cannot_be_traced():
    sde = kst.SDE(untraceable(lambda y, t: -8 * y), lambda y, t: 4.0, vectorized=True)
    assert last(sde, 1.0, [0, 2]).y.std() == pytest.approx(1, abs=0.03)


# What two grids would both pass over


@pytest.mark.parametrize("dt", [None, 10.0])
def test_a_level_that_only_a_transient_touches(dt):
    """The second state is t exp(-t)."""
    sde = diagonal(lambda y, t: np.array([-y[0], y[0] - y[1]]), 0, 1e-3)
    found = last(sde, [1, 0], [0, 300], 100, dt=dt, stop=lambda y, t: 0.3 - y[1])
    assert abs(found.stop_time.mean() + special.lambertw(-0.3).real) < 0.005


def test_a_dose_that_a_state_times():
    sde = diagonal(lambda y, t: np.array([1.0, 1.0 * (y[0] % 24 < 2)]), 0, 0.01)
    assert last(sde, [8, 0], [0, 384], 100).y[:, 1].mean() == pytest.approx(32, rel=0.01)


def test_a_particle_bounces_off_a_distant_hill():
    sde = diagonal(lambda y, t: np.array([y[1], 2 * y[0] * np.exp(-(y[0] ** 2))]), 0, 1e-4)
    assert last(sde, [-337.3, 1], [0, 1000], 10).y[:, 1].mean() == pytest.approx(-1, abs=0.02)


def test_the_deciles_of_a_root_that_is_often_reached():
    sde = kst.SDE(lambda v, t: 0.5 * (0.04 - v), lambda v, t: np.sqrt(v), bounds=(0, None))
    scale, tenths = -np.expm1(-1.5) / 2, np.arange(1, 10) / 10
    law = stats.ncx2(0.08, 0.04 * np.exp(-1.5) / scale, scale=scale)
    found = np.quantile(last(sde, 0.04, [0, 3], 400_000).y, tenths)
    assert_allclose(found, law.ppf(tenths), atol=0.02 * law.std())


@pytest.mark.parametrize(("y0", "bounds"), [(0.1, None), (0.3, None), (0.1, (0, None))])
def test_steps_that_reach_a_pole_are_refused(y0, bounds):
    with pytest.raises(ValueError, match="pole of `drift`"):
        kst.solve(kst.SDE(lambda y, t: 0.5 / y, lambda y, t: 1.0, bounds=bounds), y0, [0, 1])


@pytest.mark.slow
def test_an_escape_that_is_rare_in_any_window():
    """Its rate is the lowest eigenvalue of the generator, with an absorbing end."""
    x, gap = np.linspace(-3, 1.6, 1500, endpoint=False, retstep=True)
    force, half = -x - x**3, 0.5 * 0.8**2 / gap**2
    up, down = half + force / (2 * gap), half - force / (2 * gap)
    rates = linalg.eigvalsh_tridiagonal(up + down * (x > -3), np.sqrt(up[:-1] * down[1:]))
    sde, right = kst.SDE(lambda y, t: -y - y**3, lambda y, t: 0.8), -np.expm1(-300 * rates[0])
    found = last(sde, 0.0, [0, 300], 40_000, stop=lambda y, t: 1.6 - y).status.mean()
    assert abs(found - right) < 0.01 * right + (0.01 + 3 / 200) * (right - right**2) ** 0.5


def bessel(dimension):
    return kst.SDE(lambda v, t: dimension, lambda v, t: 2 * np.sqrt(v), bounds=(0, None))


def test_the_chance_to_touch_the_zero_of_a_root():
    options = {"stop": lambda v, t: v, "paths": 2**13, "seed": 1}
    found = kst.expect(bessel(1.2), 1.0, [0, 2], lambda v, t, stopped: stopped, **options)
    right = special.gammaincc(0.4, 0.25)
    allowed = 0.01 * (right + (right - right**2) ** 0.5) + 2 * found.standard_error[-1]
    assert abs(found.value[-1] - right) < allowed


@pytest.mark.parametrize("dimension", [1.8, 2.5])
def test_a_level_that_steps_cannot_tell_from_the_zero_of_a_root_is_refused(dimension):
    with pytest.raises(ValueError, match="Feller"):
        kst.solve(bessel(dimension), 1.0, [0, 2], stop=lambda v, t: v)


def test_two_extremes_have_the_right_range():
    """Its variance is Feller's (1951)."""
    observe = {how: kst.Running(how, lambda y, t: y) for how in ("min", "max")}
    found = last(kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0), 0.0, [0, 1], observe=observe)
    right = np.sqrt(4 * np.log(2) - 8 / np.pi)
    assert (found["max"] - found["min"]).std() == pytest.approx(right, rel=0.03)


# A likelihood


def test_sharp_data_that_long_steps_would_make_outliers():
    """An oral dose, whose absorbed part is seen once."""
    sde = diagonal(lambda y, t: np.array([-3 * y[0], 3 * y[0] - 0.1 * y[1]]), 0, 0.02)
    mean = 3000 / 2.9 * (np.exp(-0.05) - np.exp(-1.5))
    deviation = np.sqrt(0.02**2 * -np.expm1(-0.1) / 0.2 + 0.05**2)

    def log_density(y, t, seen):
        return stats.norm.logpdf(seen, y[1], 0.05)

    found = kst.likelihood(sde, [1e3, 0], [0, 0.5, 24], [np.nan, mean, np.nan], log_density, seed=1)
    assert abs(found.log_likelihood - stats.norm.logpdf(0, 0, deviation)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 1 / 252])
def test_data_that_hang_on_the_last_digits_of_a_root(dt):
    """The peer is a filter with the exact transitions."""
    rng, scale, fall = np.random.default_rng(1), -np.expm1(-0.25) / 16, np.exp(-0.25)
    v, particles, data, right = 0.04, np.full(200_000, 0.04), [np.nan], 0.0
    for _ in range(100):
        v, particles = (
            scale * rng.noncentral_chisquare(0.64, x * fall / scale) for x in (v, particles)
        )
        data.append(rng.normal(0, np.sqrt(v + 1e-5)))
        weights = stats.norm.pdf(data[-1], 0, np.sqrt(particles + 1e-5))
        right += np.log(weights.mean())
        particles = particles.repeat(rng.multinomial(len(particles), weights / weights.sum()))

    def log_density(v, t, seen):
        return stats.norm.logpdf(seen, 0, np.sqrt(v[0] + 1e-5))

    sde = kst.SDE(lambda v, t: 0.04 - v, lambda v, t: 0.5 * np.sqrt(v), bounds=(0, None))
    options = {"dt": dt, "paths": 4000, "repeats": 4, "seed": 1}
    found = kst.likelihood(sde, 0.04, np.arange(101) / 4, data, log_density, **options)
    assert abs(found.log_likelihood - right) < 0.2 + 2 * found.standard_error


# The choice


def test_sound_steps_stay_with_the_high_order():
    found = last(WELL, 1.0, [0, 10], 1, dt=0.01)
    assert (found.dt, found.scheme) == (0.01, "guarded-2.5")


def test_it_depends_on_the_problem_alone_and_the_attrs_repeat_it():
    def fresh(**options):
        steps._choices.clear()
        return kst.solve(WELL, 1.0, [0, 3, 30], **{"seed": 1, "paths": 40} | options)

    first = fresh()
    for options in {"paths": 3}, {"workers": 1}, {"chunks": 7}, {"save_noise": True}:
        assert_array_equal(fresh(**options).y[:3], first.y[:3])
    assert fresh(seed=2).dt == first.dt == fresh(params={"a": 1.001}).dt
    again = {name: first.attrs[name] for name in ("scheme", "q", "dt", "breaks")}
    assert_allclose(fresh(**again).y, first.y, atol=1e-9)


def test_a_sweep_has_the_steps_of_its_hardest_point():
    rates = xr.DataArray([*np.linspace(0.1, 1, 99), 30.0, 0.5], dims="k")
    sde = kst.SDE(lambda y, t, k: -k * y, lambda y, t, k: np.sqrt(2 * k), params={"k": rates})
    assert last(sde, 0.0, [0, 2], 4000).y[99].std() == pytest.approx(1, abs=0.05)


def test_a_true_explosion_is_an_outcome():
    """y = 1 / (1 / y0 - t) ends before t = 1 if y0 > 1."""
    sde = kst.SDE(lambda y, t: y**2, lambda y, t: 0.0)
    with pytest.warns(kst.AccuracyWarning, match="Shorter steps fail too"):
        found = last(sde, lambda rng: rng.uniform(0, 2), [0, 1], 10_000)
    assert (found.status == 2).mean() == pytest.approx(0.5, abs=0.025)


def test_a_stray_path_is_taken_again_on_its_own_noise():
    """The pilot does not draw the one start in a thousand at which these steps are unstable."""
    sde = kst.SDE(lambda y, t: -(y**3) * (y != 0.123), lambda y, t: 0.1)

    def start(rng):
        return np.where(rng.uniform() < 0.001, 40.0, 0.0)

    found = last(sde, start, [0, 1], 5000, dt=0.01, save_noise=True)
    with pytest.warns(kst.AccuracyWarning):
        named = last(sde, start, [0, 1], 5000, dt=0.01, save_noise=True, scheme=found.scheme)
    is_stray = named.status.values == 2
    assert is_stray.any() and not found.status.any() and found.dt == 0.01
    assert_allclose(found.y[is_stray], 0.5**0.5, atol=0.2)
    calm = last(sde, 0.0, [0, 1], 5000, dt=0.01, save_noise=True)
    assert_allclose(found.W, calm.W, atol=1e-12)


@pytest.mark.filterwarnings("ignore::kst.AccuracyWarning")
def test_strays_spoil_no_mean_and_depend_on_no_chunk():
    """The solution is one over the distance of a Brownian motion in three dimensions."""
    sde, sizes = kst.SDE(lambda y, t: 0.0, lambda y, t: y**2), xr.DataArray([1.0, 0.9], dims="y0")
    whole, parts = (last(sde, sizes, [0, 1], 150_000, chunks=x).y for x in (None, 50_000))
    assert_allclose(whole, parts, rtol=1e-6)
    assert abs(whole[0].mean() - special.erf(0.5**0.5)) < 0.02


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (kst.SDE(lambda y, t: 1e12j * y * abs(y), lambda y, t: 0.1), "time scale of"),
        (kst.SDE(lambda y, t: 0.04 - y, untraceable(lambda y, t: np.sqrt(y))), "bounds"),
        (kst.SDE(lambda y, t: 1, lambda y, t: 0, events=[kst.Event("e", rate=1e9)]), "without end"),
    ],
)
def test_where_no_steps_hold_the_error_names_a_cure(sde, message):
    with pytest.raises(ValueError, match=message), np.errstate(all="ignore"):
        kst.solve(sde, 1.0, [0, 2], backend="auto", seed=1)


def test_a_long_pilot_shows_its_progress_and_heeds_ctrl_c(capsys):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
    last(WELL, 1.0, [0, 10], 16, dt=0.01)
    threading.Timer(1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        kst.solve(WELL, 1.0, [0, 1e6], dt=0.01, progress=True)
    assert "pilot steps" in capsys.readouterr().err


# A Stepper


def test_a_stepper_follows_a_parameter_that_makes_it_stiff():
    sde = kst.SDE(lambda y, t, k: -k * y, lambda y, t, k: np.sqrt(2 * k), params={"k": 1.0})
    stepper = kst.Stepper(sde, 0.0, dt=0.01, paths=20_000, seed=1)
    stepper.advance(1.0)
    assert stepper.advance(1.2, {"k": 500.0}).std() == pytest.approx(1, abs=0.03)


def test_a_stepper_follows_a_state_that_is_set_far_out():
    stepper = kst.Stepper(kst.SDE(lambda y, t: -(y**3), lambda y, t: 1e-3), 0.5, dt=0.1, seed=1)
    stepper.advance(1.0)
    stepper.y = [[30.0]]
    assert stepper.advance(1.5).item() == pytest.approx(1, abs=0.01 * 29)  # the range


def test_a_stepper_checks_a_new_combination_of_old_values():
    sde = kst.SDE(lambda y, t, a, b: -a * b * y, lambda y, t: 1.0, params={"a": 10.0, "b": 0.1})
    stepper = kst.Stepper(sde, 0.0, paths=20_000, seed=1)
    stepper.advance(1.0)
    stepper.advance(2.0, {"a": 0.1, "b": 10.0})
    assert stepper.advance(3.0, {"a": 10.0}).std() == pytest.approx(200**-0.5, rel=0.035)


def test_a_stepper_takes_no_steps_for_a_far_future():
    stepper = kst.Stepper(kst.SDE(lambda y, t: -y * np.exp(t / 5), lambda y, t: 1.0), 0.0, seed=1)
    stepper.advance(1.0)
    assert stepper.dt > 0.01


def test_a_stepper_needs_no_dt():
    y = kst.Stepper(WELL, 1.0, paths=20_000, seed=1).advance(50.0)
    x = np.linspace(-4, 4, 801)
    assert np.mean(y**2) == pytest.approx(np.average(x**2, weights=np.exp(x**2 - x**4 / 2)), 0.03)
