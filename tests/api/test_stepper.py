import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import interp1d

import kst
from kst.engine.target import kernel
from kst.step.whole_path import runs_whole_paths

UNEVEN = np.array([0.5, 0.53, 0.6, 0.61, 0.9, 0.93, 1.0])
EVEN = np.linspace(0, 1, 11)
SCHEMES = [x for x in kst.list_schemes() if not runs_whole_paths(kst.get_scheme(x))]


def pull(y, t, rate):
    return -rate * y


def size(y, t, noise):
    return noise


OU = kst.SDE(pull, size, params={"rate": 1.0, "noise": 0.5})
GENERAL = kst.SDE(
    lambda y, t: np.array([np.sin(y[1]), -y[0]]),
    lambda y, t: 0.2 * np.array([[np.cos(y[1]), 0.3], [0.1, np.sin(y[0])]]),
)
LANGEVIN = kst.SDE(
    lambda y, t: np.array([y[1], -np.sin(y[0]) - y[1]]), lambda y, t: np.array([[0], [0.5]])
)


def check_against_solve(sde, y0, times, **options):
    stepper = kst.Stepper(sde, y0, times[0], **options)
    found = np.stack([stepper.y, *map(stepper.advance, times[1:])], axis=stepper.status.ndim)
    read = {name: getattr(stepper, name) for name in ["scheme", "integrals", "q", "dt", "seed"]}
    ds = kst.solve(sde, y0, times, **options | read)
    np.testing.assert_array_equal(found, ds.y)
    np.testing.assert_array_equal(stepper.status, ds.status)
    if "stop_time" in ds:
        np.testing.assert_array_equal(stepper.stop_time, ds.stop_time)
    assert stepper.t == times[-1]
    return ds


@pytest.mark.filterwarnings("ignore::kst.AccuracyWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.thinned(8)
def test_it_equals_solve_to_the_bit(scheme):
    sde = LANGEVIN if scheme in ("baoab", "sra-1.5", "sri-1.5", "splitting-2.0") else GENERAL
    for times, paths in [(UNEVEN, 1), (EVEN, 5), (np.append(EVEN, 1.013), 5)]:
        check_against_solve(
            sde, [0.3, 0.7], times, dt=0.035, paths=paths, scheme=scheme, q=2, seed=1
        )


def busy(vectorized):
    events = [
        kst.Event("jump", rate=lambda y, t: 6 + y[0], then=lambda y, t, rng: y * rng.uniform()),
        kst.Event("dose", at=[0.55, 0.77], then=lambda y, t: y + 0.2),
        kst.Event("reset", when=lambda y, t: 1.3 - y[0], then=lambda y, t: y / 2),
    ]
    options = {"bounds": (0, None), "events": events, "vectorized": vectorized}
    return kst.SDE(lambda y, t: 1 - y, lambda y, t: 0.8 + 0 * y, noise="diagonal", **options)


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_with_events_bounds_and_a_stop(backend):
    options = {"dt": 0.02, "paths": 12, "seed": 2, "scheme": "euler", "backend": backend}
    ds = check_against_solve(busy(False), [1, 0.4], UNEVEN, stop=lambda y, t: 0.9 - y[1], **options)
    assert 0 < ds.status.sum() < 12
    assert ds.jump_count.max() > 1


@pytest.mark.parametrize("scheme", ["euler", "heun"])
@pytest.mark.thinned(2)
def test_on_the_batched_backend(scheme):
    sde = busy(True)
    sde.drift = lambda y, t: 1 - np.sort(y, axis=0, kind=str(y.dtype)[:0] or None)
    options = {"dt": 0.02, "paths": 12, "seed": 2, "scheme": scheme}
    ds = check_against_solve(sde, [1, 0.4], UNEVEN, stop=lambda y, t: 0.9 - y[1], **options)
    assert ds.backend == "batched"


@pytest.mark.parametrize("paths", [1, 70])
def test_long_legs_on_threads_a_sweep_and_a_random_start(paths):
    rates = xr.DataArray([0.5, 2.0], dims="rate")
    options = {"dt": 1e-5, "paths": paths, "seed": 3, "params": {"rate": rates}, "workers": 2}
    check_against_solve(
        OU, lambda rng: rng.normal(), [0, 3e-5, 3, 3.00001], scheme="euler", **options
    )


def test_a_large_complex_field():
    sde = kst.SDE(
        lambda z, t: 1j * np.roll(z, 1, 0) - z, lambda z, t: 0.1, noise="complex", shape=(12, 9)
    )
    check_against_solve(sde, np.ones((12, 9), complex), UNEVEN, dt=0.02, seed=1)


def test_auto_can_be_read_back():
    check_against_solve(GENERAL, [0.3, 0.7], UNEVEN, dt=0.02, paths=3)


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_new_parameters_stay_and_compile_once(backend):
    def drift(y, t, u, gains, turn):
        return turn * (u + gains)

    params = {"u": 0, "gains": np.zeros(2), "turn": 1j}
    sde = kst.SDE(drift, lambda y, t: 0.0, noise="diagonal", params=params)
    stepper = kst.Stepper(sde, [0j, 0], dt=0.5, paths=3, scheme="euler", backend=backend)
    random, exact, now = np.random.default_rng(0), np.zeros((3, 2), complex), dict(params)
    changes = [
        lambda: {"u": int(random.integers(9))},
        lambda: {"u": random.normal()},
        lambda: {"gains": random.normal(size=2).tolist(), "turn": np.exp(1j * random.normal())},
        lambda: {"u": random.normal(size=3)},
        lambda: {"gains": random.normal(size=(3, 2))},
        lambda: {"u": 2.5},
        dict,
    ]
    for change in changes:
        for turn in range(3):
            compiled, new = kernel._machine_code.cache_info().misses, change()
            now |= new
            exact += now["turn"] * (np.reshape(now["u"], (-1, 1)) + np.array(now["gains"]))
            np.testing.assert_allclose(stepper.advance(stepper.t + 1, new), exact, atol=1e-12)
            assert not turn or kernel._machine_code.cache_info().misses == compiled


def test_parameters_of_any_kind():
    def drift(y, t, terms, mode):
        return sum(1.0 for _ in range(terms)) * (1 if mode == "up" else -1) + 0 * y

    sde = kst.SDE(drift, lambda y, t: 0.0, params={"terms": 1, "mode": "up"})
    stepper = kst.Stepper(sde, 0.0, dt=1, scheme="euler")
    changes = [{"terms": 3}, {"mode": "down"}, {"terms": 5}]
    assert [stepper.advance(k, x).item() for k, x in enumerate(changes, 1)] == [3, 0, -5]


def test_a_new_correlation():
    options = {"correlation": lambda rho: [[1, rho], [rho, 1]], "params": {"rho": 0.0}}
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 1.0, noise="diagonal", **options)
    y = kst.Stepper(sde, [0, 0], dt=1, paths=4000, seed=0).advance(1, {"rho": -0.8})
    assert np.corrcoef(y.T)[0, 1] == pytest.approx(-0.8, abs=0.02)


def test_what_is_handed_out_does_not_change_and_setting_acts():
    stepper = kst.Stepper(OU, 1.0, dt=0.01, paths=3, params={"noise": 0.0})
    first = stepper.advance(1)
    stepper.y = [1, 2, 3]
    stepper.y = stepper.y + 1
    np.testing.assert_allclose(stepper.advance(2)[:, 0], np.array([2, 3, 4]) / np.e, rtol=1e-4)
    np.testing.assert_allclose(first, 1 / np.e, rtol=1e-4)


def test_a_multistep_scheme_forgets_the_state_that_was_replaced():
    [scheme, *_] = [name for name in SCHEMES if kst.get_scheme(name).memory]
    options = {"dt": 0.1, "scheme": scheme, "params": {"noise": 0.0}}
    used, fresh = kst.Stepper(OU, 100.0, **options), kst.Stepper(OU, 1.0, 1.0, **options)
    used.advance(1)
    used.y = 1
    assert used.advance(2) == fresh.advance(2)


def test_take_keeps_what_a_path_carries_and_the_future_of_its_first_copy():
    options = {"dt": 0.1, "paths": 4, "seed": 1, "stop": lambda y, t: y - 0.5}
    rates = np.array([0.0, 30.0, 0.1, 0.2]) / 10
    whole, taken = (kst.Stepper(OU, 1.0, params={"noise": 0.05}, **options) for _ in range(2))
    for stepper in whole, taken:
        stepper.advance(1, {"rate": rates})
    taken.take([3, 1, 3, 0, 1])
    assert taken.status.tolist() == [0, 1, 0, 0, 1]
    np.testing.assert_array_equal(taken.stop_time, whole.stop_time[[3, 1, 3, 0, 1]])
    found, expected = taken.advance(2), whole.advance(2)[[3, 1, 3, 0, 1]]
    assert (found == expected).ravel().tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_copies_share_neither_noise_nor_waits_nor_draws(backend):
    jump = kst.Event("jump", rate=1.0, then=lambda y, t, rng: y + np.array([0, 1, rng.normal()]))
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: np.array([[1], [0], [0]]), events=[jump])
    stepper = kst.Stepper(sde, [0, 0, 0], dt=0.5, seed=5, scheme="euler", backend=backend)
    before, paths = stepper.advance(0.5), 20_000 if backend == "compiled" else 500
    stepper.take(np.zeros(paths, int))
    moves = stepper.advance(1.5) - before
    np.testing.assert_allclose(moves.mean(axis=0), [0, 1, 0], atol=4 / paths**0.5)
    np.testing.assert_allclose(moves.var(axis=0), 1, atol=8 / paths**0.5)


def test_paths_never_run_out_of_numbers():
    stepper = kst.Stepper(OU, 0.0, dt=0.1, paths=50, seed=0)
    stepper._run._next_number = 2**32 - 10
    stepper.take([0] * 50)
    assert len(np.unique(stepper.advance(1))) == 50


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_clone_goes_on_as_the_original_would(clone):
    stepper = kst.Stepper(OU, 1.0, dt=0.1, paths=3, seed=1)
    for t in 0.3, 0.4:
        stepper.advance(t, {"rate": t})
    other = clone(stepper)
    for each in stepper, other:
        each.take([1, 1, 0])
    np.testing.assert_array_equal(other.advance(1), stepper.advance(1))


def test_a_users_exception_leaves_the_paths_where_they_were():
    table = interp1d([0, 1], [1, 3])
    stepper = kst.Stepper(kst.SDE(lambda y, t: table(t), lambda y, t: 0.0), 0.0, dt=0.1, paths=2)
    stepper.advance(0.5)
    with pytest.raises(ValueError, match="interpolation range"):
        stepper.advance(2)
    np.testing.assert_allclose(stepper.advance(1), 2, rtol=1e-9)


def test_failed_paths_are_nan_with_one_warning():
    sde = kst.SDE(lambda y, t: y**3, lambda y, t: 0.0)
    stepper = kst.Stepper(sde, [[0.0], [1.0]], dt=0.01, scheme="euler")
    with pytest.warns(kst.AccuracyWarning, match="1 of 2 paths failed"):
        stepper.advance(2)
    np.testing.assert_array_equal(stepper.advance(3), [[0], [np.nan]])


def test_a_value_that_is_changed_behind_its_back_is_noticed():
    control = np.zeros(1)
    stepper = kst.Stepper(kst.SDE(lambda y, t: control[0] - y, lambda y, t: 0.1), 1.0, dt=0.1)
    stepper.advance(0.1)
    control[0] = 1
    with pytest.raises(kst.TraceError, match="params"):
        stepper.advance(0.2)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda x: x.advance(-1), "cannot go on"),
        (lambda x: x.advance(np.nan), "cannot go on"),
        (lambda x: x.advance([1, 2]), "one real number"),
        (lambda x: x.advance(1e12), "the limit is"),
        (lambda x: x.advance(1, {"rat": 1}), "no parameter 'rat'"),
        (lambda x: x.advance(1, {"rate": np.ones(4)}), "a value for each path"),
        (lambda x: x.advance(1, {"rate": "1"}), "must be numbers"),
        (lambda x: x.take([]), "at least one"),
        (lambda x: x.take([0.5]), "integers"),
        (lambda x: x.take([3]), "out of bounds"),
        (lambda x: setattr(x, "y", np.ones((2, 1))), "must have the shape"),
        (lambda x: setattr(x, "y", np.nan), "finite"),
        (lambda x: setattr(x, "y", 1j), "fit float64"),
    ],
)
def test_bad_input_loses_nothing(act, message):
    stepper, untouched = (kst.Stepper(OU, 1.0, dt=0.1, paths=3, seed=1) for _ in range(2))
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        act(stepper)
    np.testing.assert_array_equal(stepper.advance(1), untouched.advance(1))


def test_nothing_piles_up():
    stepper = kst.Stepper(OU, 1.0, dt=0.1)
    sizes = []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(5000):
            stepper.advance(stepper.t + 0.1, {"rate": 1.0})
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 5000


def test_it_finds_every_pulse_however_far_it_goes():
    sde = kst.SDE(lambda y, t: 100.0 * (t % 7 > 6.99), lambda y, t: 0.0)
    stepper = kst.Stepper(sde, 0.0, dt=0.1)
    for t in np.arange(1, 20_000) * 0.25:
        y = stepper.advance(t)
    assert y.item() == pytest.approx(t // 7)


@pytest.mark.parametrize("is_traced", [True, False])
def test_it_follows_a_parameter_that_moves_a_pulse(is_traced):
    def drift(y, t, start):
        return 100.0 * (start < t < start + 0.01) + (0 if is_traced else 0 * len(repr(t)))

    sde = kst.SDE(drift, lambda y, t: 0.0, params={"start": 0.53})
    stepper = kst.Stepper(sde, 0.0, dt=0.1, scheme="euler")
    ends = [stepper.advance(k + 1.0, {"start": k + 0.53}).item() for k in range(4)]
    assert ends == pytest.approx([1, 2, 3, 4])


def test_it_sees_a_smooth_pulse_whose_size_was_zero():
    sde = kst.SDE(
        lambda y, t, u: u * np.exp(-(((t - 2.53) / 1e-3) ** 2)), lambda y, t: 0.0, params={"u": 0.0}
    )
    stepper = kst.Stepper(sde, 0.0, dt=0.1)
    stepper.advance(1.0, {"u": 0.0})
    assert stepper.advance(3.0, {"u": 1e3}).item() == pytest.approx(np.pi**0.5, rel=1e-3)
