"""What `solve` takes, returns and refuses."""

import math
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import kst
from kst.noise.grid import Grid
from kst.runtime.compiled.schedule import Variant
from kst.runtime.compiled.variants import Work
from standard import EQUATIONS, untraceable

MILD, Y0, TIMES = EQUATIONS["mild"], (1.0, 0.5), (0, 0.1, 0.25, 0.5)
OURS = ["euler", "heun", "srk-1.0", *(f"taylor-{order}" for order in (1.0, 1.5, 2.0, 2.5, 3.0))]


def solve(sde=None, y0=Y0, times=TIMES, **options):
    """A test that does not name a backend means compiled code, and fails without it."""
    usual = {"seed": 1, "scheme": "euler", "backend": "compiled"}
    return kst.solve(sde or MILD.sde(), y0, times, **usual | options)


@pytest.mark.lowest
def test_the_dataset():
    sde = kst.SDE(MILD.sde().drift, MILD.sde().diffusion, states=["u", "v"])
    result = solve(sde, scheme="auto", dt=0.06, paths=3, save_noise=True, seed=None)
    assert dict(result.sizes) == {"path": 3, "time": 4, "state": 2, "noise": 2}
    assert (result.y.dims, result.W.dims) == (("path", "time", "state"), ("path", "time", "noise"))
    assert result.y.sel(state="v", time=0).values.tolist() == [0.5] * 3
    assert result.status.attrs["flag_meanings"] == "finished stopped failed"
    assert (result.backend, result.calculus, result.kst_version) == (
        "compiled",
        "ito",
        kst.__version__,
    )
    again = {key: result.attrs[key] for key in ("scheme", "integrals", "q", "dt", "breaks", "seed")}
    assert_array_equal(solve(sde, paths=3, **again).y, result.y)


def test_dt_cuts_each_gap_into_the_fewest_equal_steps():
    steps = np.concatenate([np.linspace(0, 0.3, 4), np.linspace(0.3, 0.55, 4)[1:]])
    assert_allclose(
        solve(times=[0, 0.1 + 0.2, 0.55], dt=0.1).y, solve(times=steps).y[:, ::3], rtol=1e-14
    )


@pytest.mark.parametrize("scheme", OURS)
@pytest.mark.thinned(3)
def test_backends_and_calculi_agree(scheme):
    options = {"scheme": scheme, "q": 2, "paths": 2, "save_noise": True}
    compiled = solve(backend="compiled", **options)
    xr.testing.assert_allclose(solve(backend="python", **options), compiled, rtol=1e-12)
    assert_allclose(solve(MILD.sde("stratonovich"), **options).y, compiled.y, rtol=1e-12)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("scheme", ["euler", "heun", "srk-1.0"])
def test_untraceable_functions_give_the_same_numbers(scheme, calculus):
    sde = MILD.sde(calculus)
    hidden = kst.SDE(untraceable(sde.drift), untraceable(sde.diffusion), calculus=calculus)
    result = solve(hidden, scheme=scheme, paths=2, backend="auto")
    assert result.backend == "python"
    assert "keeps state" in result.backend_reason
    assert_allclose(result.y, solve(scheme=scheme, paths=2).y, rtol=1e-9)


@pytest.mark.parametrize("scheme", ["euler", "taylor-1.5"])
@pytest.mark.parametrize("is_seeded", [True, False])
def test_a_path_is_bit_identical_whatever_the_paths_and_workers(scheme, is_seeded):
    path = kst.BrownianPath(np.linspace(0, 1, 129), 2, paths=3001, seed=1)
    options = {"scheme": scheme, "times": [0, 1], "dt": 1 / 32, "q": 3}
    options |= {} if is_seeded else {"brownian": path, "seed": None}
    many = solve(paths=3001, workers=3, **options).y
    for paths in (1, 2, 37, 3001):
        assert_array_equal(solve(paths=paths, workers=1, **options).y, many[:paths])


@pytest.mark.parametrize("lanes", [1, 2, 8, 16])  # 2 as on Arm
@pytest.mark.parametrize("optimise", [False, True])
def test_a_path_is_bit_identical_in_any_kind_of_kernel(lanes, optimise, monkeypatch):
    options = {"scheme": "taylor-2.0", "q": 11, "paths": 21, "stop": lambda y, t: 1.2 - y[0]}
    usual = solve(**options)
    variant = Variant(lanes, optimise, along_state=lanes == 1)
    monkeypatch.setattr(Work, "best_variant", lambda work: variant)
    xr.testing.assert_identical(solve(**options), usual)


@pytest.mark.parametrize("paths", [1, 3])
def test_an_equation_without_noise(paths):
    result = solve(kst.SDE(lambda y, t: -y, lambda y, t: 0), 1, scheme="taylor-3.0", paths=paths)
    assert_allclose(result.y[-1, :, 0], np.exp(-result.time), rtol=1e-3)


def test_one_long_path_is_the_same_when_a_second_thread_draws_ahead():
    options = {"times": np.linspace(0, 1, 8), "dt": 3e-6}
    assert_array_equal(solve(workers=2, **options).y, solve(paths=2, **options).y[:1])


def test_each_path_may_have_its_own_start():
    starts = np.array([Y0, (2.0, -1.0), (0.0, 0.0)])
    together = solve(y0=starts).y
    for k, start in enumerate(starts):
        assert_array_equal(together[k], solve(y0=start, paths=3).y[k])


@pytest.mark.parametrize("y0", [1, [1], np.ones((2, 1))])
@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_scalar_equations_with_plain_numbers_and_parameters(y0, backend):
    sde = kst.SDE(
        lambda y, t, rate, **others: rate * math.fabs(y),
        lambda y, t, sigma=9: sigma * y[0],
        params={"rate": 2, "sigma": 0.5},
    )
    result = solve(sde, y0, dt=0.01, scheme="taylor-2.5", save_noise=True, backend=backend)
    assert_allclose(
        result.y[..., 0], np.exp(1.875 * result.time + result.W[..., 0] / 2).T, rtol=1e-4
    )


def test_parameters_of_any_kind():
    def drift(y, t, count, matrix, shape, table):
        return matrix @ y + sum(shape(k * t) for k in range(count)) + table[int(1000 * t)]

    params = {"count": 3, "matrix": -np.eye(2), "shape": np.cos, "table": np.arange(999.0)}
    sde = kst.SDE(drift, MILD.sde().diffusion, params=params)
    assert_allclose(solve(sde, backend="compiled").y, solve(sde, backend="python").y)


@pytest.mark.parametrize("scheme", ["euler", "heun", "srk-1.0", "taylor-2.0", "sdeint-sri2"])
@pytest.mark.lowest
def test_complex_states_follow_their_real_form(scheme):
    def drift(z, t):
        return (1j - abs(z) ** 2) * z + 0.3 * z.conj()

    def diffusion(z, t):
        return np.array([[0.3j * np.conj(z[0]), 0.2 * abs(z[0])]])

    def real_form(function):
        def split(y, t):
            value = function(np.array([y[0] + 1j * y[1]]), t)
            return np.concatenate([value.real, value.imag])

        return split

    backend = "python" if scheme.startswith("sdeint") else "compiled"
    options = {"dt": 0.1, "scheme": scheme, "backend": backend}
    result = solve(kst.SDE(drift, diffusion), [1.0], [0, 0.5], **options)
    real = solve(kst.SDE(real_form(drift), real_form(diffusion)), [1, 0], [0, 0.5], **options)
    assert result.y.dtype == np.complex128
    assert_allclose(result.y.values.view(float), real.y, rtol=1e-11)


@pytest.mark.parametrize("hide", [lambda function: function, untraceable])
@pytest.mark.parametrize("scheme", ["euler", "heun", "srk-1.0"])
def test_diagonal_noise_is_the_diagonal_matrix(scheme, hide):
    drift, y0 = (lambda y, t: np.roll(y, 1) - y), np.linspace(0.5, 1, 20)
    diagonal = kst.SDE(drift, hide(lambda y, t: 0.3 * np.sin(y)), noise="diagonal")
    dense = kst.SDE(drift, lambda y, t: np.diag(0.3 * np.sin(y)))
    found = solve(diagonal, y0, scheme=scheme, backend="auto")
    assert found.backend == ("python" if hide is untraceable else "compiled")
    assert_allclose(found.y, solve(dense, y0, scheme=scheme).y, rtol=1e-9)


@pytest.mark.parametrize("scheme", ["heun", "srk-1.0"])
def test_a_huge_diagonal_equation_builds_no_matrix(scheme):
    sde = kst.SDE(lambda y, t: -y, lambda y, t: 0.5 * y, noise="diagonal")
    result = solve(sde, np.ones(200_000), [0, 0.05, 0.1], scheme=scheme, backend="auto")
    # A matrix would have been 320 GB.
    assert_allclose(result.y[0, -1].mean(), np.exp(-0.1), rtol=3e-3)


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_failed_paths_are_marked_and_the_rest_kept(backend):
    sde = kst.SDE(lambda y, t: 0 * np.sqrt(y), lambda y, t: 1.0)
    with pytest.warns(
        kst.AccuracyWarning, match=r"\d+ of 40 paths.*path \d+ at t=0\.\d.*biased"
    ) as seen:
        result = solve(sde, 0.5, np.linspace(0, 1, 11), paths=40, save_noise=True, backend=backend)
    walk = 0.5 + solve(kst.SDE(lambda y, t: 0, lambda y, t: 1), 0, result.time, paths=40).y.values
    failed = np.maximum.accumulate(walk < 0, axis=1)
    assert len(seen) == 1
    assert_array_equal(result.y.isnull()[:, 1:], failed[:, :-1])
    assert_array_equal(result.status, 2 * failed[:, -2, 0])
    assert_allclose(result.y.fillna(walk), walk, atol=1e-14)


@pytest.mark.parametrize("scheme", ["euler", "taylor-1.5"])
def test_the_users_exception_comes_out_of_a_compiled_run(scheme):
    sde = kst.SDE(lambda y, t: -1 + 0 * math.sqrt(y), lambda y, t: 0.1)
    with pytest.raises(ValueError, match=r"math domain error|nonnegative"):
        solve(sde, 0.3, dt=0.05, scheme=scheme, paths=3)


@pytest.mark.parametrize("backend", ["compiled", "python"])
@pytest.mark.parametrize("scheme", ["heun", "srk-1.0"])
@pytest.mark.thinned(2)
def test_no_function_is_called_past_the_last_time(backend, scheme):
    sde = kst.SDE(lambda y, t: np.sqrt(0.7 - t) - y, lambda y, t: 1)  # NaN past the last time
    counts = range(1, 40)
    grids = (Grid([0.1, 0.7], 0.6 / steps) for steps in counts)
    assert any(grid.start_of(grid.steps - 1) + grid.lengths[0] > 0.7 for grid in grids)
    for steps in counts:
        assert solve(sde, 1, [0.1, 0.7], dt=0.6 / steps, scheme=scheme, backend=backend).status == 0


def test_the_cap_on_q_warns_once_with_what_full_order_takes():
    with pytest.warns(kst.AccuracyWarning, match=r"cap of 64.*q=\{\(0, 0\): 2048\}") as seen:
        solve(times=[0, 1], dt=1 / 64, scheme="taylor-2.5")
    assert len(seen) == 1
    assert "I(0,0)=64;" in solve(times=[0, 1], dt=1 / 64, scheme="taylor-2.5", q={(0, 0): 64}).q


def test_commuting_noises_draw_no_areas():
    def diffusion(y, t):
        return np.column_stack([0.3 * y, np.array([-0.2 * y[1], 0.2 * y[0]])])

    result = solve(kst.SDE(lambda y, t: 1 - y, diffusion), dt=1e-3, scheme="taylor-1.5")
    assert result.q == "I(0)=0; I(0,0)=0; I(0,0,0)=0; I(1)=1"
    assert solve(EQUATIONS["double_well"].sde(), scheme="taylor-2.5").q == "I(0)=0; I(1)=1; I(2)=2"


def test_a_drift_that_commutes_too_needs_only_the_increments():
    example = kst.examples.geometric_brownian_motion()
    result = solve(example.sde, 1, [0, 1], dt=1 / 128, scheme="auto", save_noise=True, paths=50)
    assert {cut.split("=")[1] for cut in result.q.split(";")} == {"0"}
    assert_allclose(result.y[:, 1], example.exact(1, result.W[:, 1]), rtol=1e-8)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "options",
    [
        {"y0": [1, 0.5], "times": list(TIMES)},
        {"y0": np.float32(Y0), "times": pd.Index(TIMES)},
        {"y0": pd.Series(Y0), "times": pd.Series(TIMES)},
        {"y0": xr.DataArray(list(Y0)), "times": xr.DataArray(list(TIMES), dims="time")},
        {"y0": read_only(np.repeat(Y0, 2))[::2], "times": read_only(np.repeat(TIMES, 3))[::3]},
        {"seed": np.int16(1), "paths": np.int64(1), "scheme": "EULER", "integrals": "Legendre"},
        {"sde": kst.SDE(MILD.sde().drift, MILD.sde().diffusion, calculus="Itô")},
        {
            "sde": kst.SDE(
                lambda y, t: MILD.drift(y, t, math), lambda y, t: MILD.diffusion(y, t, math)
            )
        },
        {"scheme": kst.get_scheme("euler"), "integrals": kst.get_generator("legendre")},
    ],
)
@pytest.mark.lowest
def test_what_people_pass_works_like_the_clean_form(options):
    xr.testing.assert_identical(solve(**options), solve())


def test_a_generator_gives_a_seed_and_advances():
    random = np.random.default_rng(5)
    first, second = solve(seed=random), solve(seed=random)
    assert first.seed != second.seed
    xr.testing.assert_identical(first, solve(seed=np.random.default_rng(5)))


def equation(drift=lambda y, t: -y, diffusion=lambda y, t: np.eye(2), **options):
    return lambda: {"sde": kst.SDE(drift, diffusion, **options)}


def not_traceable(y, t):
    return -y + np.random.default_rng(0).random()


def endless_branches(y, t):
    while y[0] > 0:
        y = y - 1
    return y


def deep(y, t):
    for _ in range(100_000):
        y = np.sin(y)
    return y


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (equation(drift=lambda y, t: np.ones(3)), r"shape \(2,\), like y0; got \(3,\)"),
        (equation(drift=lambda y, t: None), "must return numbers"),
        (equation(drift=lambda t, y: -y), r"state first.*Write \(y, t\)"),
        (equation(drift=lambda a, b: -b), r"written as \(t, y\)"),
        (equation(drift=lambda a, b: [b[1], b[0]]), r"written as \(t, y\)"),
        (equation(drift=lambda y, t, rate: -y), "rate.*`params`"),
        (equation(diffusion=lambda y, t: np.eye(3)), r"shape \(2, m\).*got \(3, 3\)"),
        (equation(diffusion=lambda y, t: y), 'ambiguous: pass noise="diagonal"'),
        (equation(diffusion=np.eye(2)), "must be a function"),
        (equation(diffusion=lambda y, t: np.eye(2), noise="diagonal"), "broadcasts to it"),
        (equation(correlation=np.eye(3)), "for 3 noises, but `diffusion` has 2"),
        (equation(correlation=[[1, 0.5], [0.4, 1]]), "symmetric"),
        (equation(correlation=[[2, 0], [0, 1]]), "ones on its diagonal"),
        (equation(correlation=[[1, 1.5], [1.5, 1]]), "negative eigenvalue"),
        (equation(correlation=0.5), "square matrix"),
        (equation(shape=(2, 3)), r"y0 must have the shape \(2, 3\)"),
        (equation(shape=(2, 0)), "at least 1"),
        (equation(shape={"time": 2}), "its own 'time'"),
        (equation(shape=2, states="ab"), "not both"),
        (lambda: {"scheme": "sri-1.5"}, "single noise, or for diagonal"),
        (equation(lambda y, t, rate=1: -rate * y, params={"rat": 2}), "'rat'. Did you mean 'rate'"),
        (equation(states=["a"]), "1 names, but y0 has 2"),
        (equation(calculus="stratonovitch"), "Did you mean 'stratonovich'"),
        (lambda: {"times": [0, 2, 1]}, r"times\[2\] = 1.0 follows 2.0"),
        (lambda: {"times": [0, np.nan]}, "finite"),
        (lambda: {"times": 1.0}, "at least 2"),
        (lambda: {"y0": [1, np.inf]}, "y0 must be finite"),
        (lambda: {"y0": "one"}, "y0 must be numbers"),
        (lambda: {"y0": np.ones((3, 2)), "paths": 2}, "values for 3 paths"),
        (lambda: {"dt": 0}, "dt must be positive"),
        (lambda: {"dt": 1e-300}, "limit"),
        (lambda: {"paths": 0}, "at least 1"),
        (lambda: {"paths": 10**9, "times": np.arange(1000)}, r"GB.*chunks=.*fewer `times`"),
        (lambda: {"seed": 1.5}, "seed must be an integer"),
        (lambda: {"q": -1}, "q must be at least 0"),
        (lambda: {"q": 10**4, "scheme": "taylor-1.5"}, r"too large for I\(0,0,0\)"),
        (lambda: {"q": {0: 3}}, "weights must be a sequence"),
        (lambda: {"scheme": "tailor-2.5"}, r"Did you mean 'taylor-2.5'.*euler, .*heun"),
        (lambda: {"integrals": "legender"}, "Did you mean 'legendre'"),
        (lambda: {"backend": "gpu"}, "Unknown backend"),
        (lambda: {"scheme": "sra-1.5"}, "for additive noise"),
        (
            lambda: {
                "scheme": "sra-1.5",
                **equation(diffusion=untraceable(MILD.sde().diffusion))(),
            },
            "additive",
        ),
        (
            lambda: {"scheme": "taylor-1.0", **equation(not_traceable)()},
            r"test_solve.py, line \d+.*srk",
        ),
        (lambda: {"backend": "compiled", **equation(not_traceable)()}, "default_rng"),
        (lambda: {"scheme": "taylor-1.0", **equation(endless_branches)()}, "decisions in a row"),
        (lambda: {"scheme": "taylor-1.0", **equation(deep)()}, "more than 50,000 operations"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**options())


def test_a_step_that_is_too_large_is_refused():
    sde = kst.SDE(lambda y, t: -y, lambda y, t: np.sin(np.outer(y, y[:6]) + y.sum()))
    with pytest.raises(kst.TraceError, match=r"too large.*60,000 operations.*lower order"):
        solve(sde, np.ones(10), scheme="taylor-3.0")


def test_the_largest_q_compiles():
    assert solve(times=[0, 0.1], scheme="taylor-1.0", q=100_000).backend == "compiled"


def test_a_deep_graph_overflows_no_stack():
    def drift(y, t):
        for _ in range(1500):
            y = 0.999 * y + 1e-3
        return y

    result = solve(kst.SDE(drift, lambda y, t: 0), 0, [0, 1], scheme="taylor-1.5", q=1)
    assert_allclose(result.y[0, 1], (1 - 0.999**1500) * (1 + 0.999**1500 / 2))


def end_of_a_run(rate):
    sde = kst.SDE(lambda y, t: -rate * np.sin(y), lambda y, t: np.cos(y) ** rate)
    return kst.solve(sde, 0.5, [0, 0.1], dt=0.01, paths=9, seed=1).y.values


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
@pytest.mark.thinned(3)
def test_threads_and_processes_give_the_same_numbers(kind):
    rates = [1, 2, 3, 1, 2, 3]
    with (
        ThreadPoolExecutor(6)
        if kind == "threads"
        else multiprocessing.get_context(kind).Pool(2) as pool
    ):
        assert_array_equal(
            list(pool.map(end_of_a_run, rates)), [end_of_a_run(rate) for rate in rates]
        )


def test_importing_and_solving_load_no_heavy_packages():
    program = """if True:
        import sys, kst
        kst.solve(kst.SDE(lambda y, t: -y, lambda y, t: y), 1, [0, 1], dt=0.1)
        print({"matplotlib", "dask", "sdeint", "tqdm"} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-I", "-c", program], text=True) == "set()\n"
