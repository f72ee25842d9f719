"""No wrong number is given in silence: a run is right, or it warns, or it is refused."""

import gc
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from numpy.testing import assert_allclose, assert_array_equal

import kst
from kst.cli.main import main
from kst_classic import Euler
from models import root
from standard import untraceable

WALK = kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0)
AT_ZERO = kst.SDE(lambda v, t: 0.5 * (0.04 - np.maximum(v, 0)), lambda v, t: root(v))


def ends(sde, y0, end=1, paths=20_000, **options):
    return kst.solve(sde, y0, [0, end], paths=paths, seed=1, **options).y.values[:, -1, 0]


# Limits


def test_auto_finds_the_right_limit_at_the_zero_of_a_root():
    assert abs(ends(AT_ZERO, 0.04, paths=100_000, dt=1 / 256).clip(0).mean() - 0.04) < 0.002
    hidden = kst.SDE(AT_ZERO.drift, untraceable(AT_ZERO.diffusion))
    with pytest.warns(kst.SpeedWarning):
        assert kst.solve(hidden, 0.04, [0, 1], dt=1 / 64, seed=1).scheme == "euler"


@pytest.mark.parametrize("scheme", ["srk-1.0", "heun"])
def test_a_scheme_that_misses_that_limit_warns(scheme):
    with pytest.warns(kst.AccuracyWarning, match="zero of a root"):
        ends(AT_ZERO, 0.04, paths=1000, dt=1 / 256, scheme=scheme)


def test_a_change_of_calculus_at_a_jump_warns_and_auto_is_right():
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0 + (y > 0), calculus="stratonovich")
    with pytest.warns(kst.AccuracyWarning, match="jump"):
        ends(sde, 0.0, paths=1000, dt=1e-3, scheme="euler")
    assert abs(ends(sde, 0.0, dt=1e-3).mean() - (2 * np.pi) ** -0.5) < 0.04


@pytest.mark.parametrize("backend", ["compiled", "python"])
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("scheme", ["euler", "heun", "srk-1.0", "sra-1.5", "guarded-2.0"])
def test_a_step_sees_its_own_side_of_a_switch(scheme, side, backend):
    knots, levels = 0.3 * np.arange(4), np.array([1.0, -2.0, 3.0, 7.0])
    sde = kst.SDE(lambda y, t: levels[np.searchsorted(knots, t, side) - 1], lambda y, t: 0.0)
    result = kst.solve(sde, 0.0, [0, 0.9], dt=0.1, scheme=scheme, backend=backend)
    assert_allclose(result.y[0, -1], 0.6)


def test_a_path_stops_on_a_wall_where_the_noise_dies_out():
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t: 0.8 * root(y))
    result = kst.solve(sde, 1.0, [0, 2], dt=0.04, stop=lambda y, t: y, paths=20_000, seed=1)
    assert result.status.sum() > 1000
    assert_allclose(result.y[result.status == 1, -1], 0, atol=1e-12)


# Long steps


def test_a_forgotten_dt_warns_or_keeps_the_price_positive():
    with pytest.warns(kst.AccuracyWarning, match="too long.*Without `dt`"):
        ends(kst.SDE(lambda y, t: 0.0, lambda y, t: 2 * y), 1.0, scheme="euler")


def test_a_step_that_is_stable_but_inflates_the_variance_warns():
    sde = kst.SDE(lambda y, t: -180 * y, lambda y, t: 1.0)
    with pytest.warns(kst.AccuracyWarning, match="too long") as seen:
        ends(sde, 0.0, paths=100, dt=0.01, scheme="euler")
    assert "ithout `dt`" not in str(seen[0].message)


def test_an_explosion_to_a_finite_number_is_reported():
    sde = kst.SDE(lambda y, t: -np.tanh(1000 * y), lambda y, t: 1.0)
    with pytest.warns(kst.AccuracyWarning, match="exploded"):
        ends(sde, 1.0, dt=0.01, scheme="taylor-2.5")


def test_true_growth_is_no_explosion():
    assert (
        ends(kst.SDE(lambda y, t: 3 * y, lambda y, t: 0.2 * y), 1.0, 10, 100, dt=0.01).min() > 1e11
    )


# What a result depends on


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_a_lazy_run_ignores_later_edits(backend):
    w, y0 = np.ones(1), np.zeros(1)
    sde = kst.SDE(lambda y, t, w: w + 0 * y, lambda y, t: 0 * y, params={"w": w})
    lazy = kst.solve(sde, y0, [0, 1], chunks=1, backend=backend)
    w[0] = y0[0] = 3
    assert lazy.y.values[0, -1, 0] == 1


def test_equal_lazy_runs_have_equal_tokens():
    first, again, other = (kst.solve(WALK, 0, [0, 1], seed=k, chunks=1) for k in (1, 1, 2))
    assert tokenize(first) == tokenize(again) != tokenize(other)


def test_results_share_no_index():
    kst.solve(WALK, 0.0, [0, 1]).y.isel(path=0, state=0).to_pandas().index.name = "seconds"
    assert "time" in kst.solve(WALK, 0.0, [0, 1]).to_dataframe().index.names


@pytest.mark.parametrize(
    ("times", "dt"), [([0, 1], np.float32(0.01)), (np.float32([0, 0.3, 0.7]), 0.1)]
)
def test_single_precision_steps_repeat(times, dt):
    first = kst.solve(WALK, 0.0, times, dt=dt, seed=1)
    attrs = {key: first.attrs[key] for key in ("scheme", "integrals", "q", "dt", "breaks", "seed")}
    assert_array_equal(kst.solve(WALK, 0.0, first.time.values, **attrs).y, first.y)


def test_labels_of_paths_are_kept():
    a = xr.DataArray([10.0, 20.0, 30.0], {"path": [2, 0, 1]})
    result = kst.solve(kst.SDE(lambda y, t, a: a, lambda y, t: 0, params={"a": a}), 0.0, [0, 1])
    assert_allclose(result.y.isel(time=-1, state=0) - a, 0)


def test_wide_integers_are_refused_or_exact():
    with pytest.raises(ValueError, match="too wide"):
        kst.solve(WALK, 0.0, 1_700_000_000_000_000_000 + np.array([0, 1000]))
    params = {"k": xr.DataArray([10**10], dims="k")}
    sde = kst.SDE(lambda y, t, k: k**3 / 1e30, lambda y, t: 0, params=params)
    for backend in "compiled", "python":
        assert_allclose(kst.solve(sde, 0.0, [0, 1], backend=backend).y[0, 0, -1], 1)


def test_a_named_scheme_sees_a_change_to_its_class(monkeypatch):
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t: 0.5 * y)
    before = ends(sde, 1.0, paths=1, scheme="euler")
    monkeypatch.setattr(Euler, "calculus", "stratonovich")
    assert_allclose(ends(sde, 1.0, paths=1, scheme="euler"), before - 0.125)


def test_a_plugin_gets_the_variance_of_the_true_area():
    class Area(kst.Scheme):
        name, order, calculus = "area", 0.5, "ito"

        def step(self, sde, y, t, dt, noise):
            double = noise.integral((0, 0))
            return y + (double[0, 1] - double[1, 0]) / 2

    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: np.eye(2))
    assert abs(ends(sde, [0, 0], paths=100_000, scheme=Area()).var() - 1 / 4) < 0.005


def test_params_hold_for_one_call():
    sde = kst.SDE(lambda y, t, a: a, lambda y, t: 0, params={"a": 1.0})
    assert [ends(sde, 0, paths=1, params={"a": 5}), ends(sde, 0, paths=1)] == [5, 1]
    with pytest.raises(ValueError, match="no parameter 'b'"):
        ends(sde, 0, params={"b": 1})


def test_a_matrix_that_is_read_as_paths_warns():
    H = np.array([[0, 1], [1, 0]])
    sde = kst.SDE(lambda r, t: -1j * (H @ r - r @ H), lambda r, t: 0 * r, noise="diagonal")
    with pytest.warns(kst.AccuracyWarning, match="paths=2.*shape="):
        kst.solve(sde, np.diag([1 + 0j, 0]), [0, 1], dt=0.01)


@pytest.mark.parametrize("f", [lambda z: np.tanh(150 * z), lambda z: (1e200 * z) / (1e200 * z + 1)])
def test_complex_functions_overflow_no_sooner_than_numpys(f):
    sde = kst.SDE(lambda y, t: f(y + 0.01j).real, lambda y, t: 0)
    result = kst.solve(sde, [[0.5], [3.5]], [0, 0.01], scheme="euler", backend="compiled")
    assert_allclose(result.y[:, -1, 0], [0.51, 3.51])


# Set-up that could run away


@pytest.mark.slow
def test_proofs_keep_to_their_budget():
    def deep(y, t):
        x = y
        for _ in range(1000):
            x = np.sin(x) + 0.1 * y
        return -x

    assert np.isfinite(ends(kst.SDE(deep, lambda y, t: np.cos(y)), 1.0, paths=1, dt=0.01))
    c = np.linspace(0, 1, 10_000)
    wide = kst.SDE(lambda y, t: -y, lambda y, t: np.sin(c * y)[None] / 100)
    assert abs(ends(wide, [1.0], 0.01, 1, scheme="euler") - 1) < 0.3


@pytest.mark.slow
def test_machine_code_in_a_cycle_is_freed_safely():
    from kst.engine.target.kernel import _MachineCode

    for _ in range(20):
        code = _MachineCode("define void @kernel(ptr %x) { ret void }", True)
        code.cycle = code
        assert code.function(None) is None
        del code
        gc.collect()


# The command line


def command(*arguments, **options):
    return subprocess.Popen([sys.executable, "-m", "kst", *arguments], **options)


def test_list_prints_in_any_encoding():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    with command("list", env=environment, stdout=subprocess.PIPE) as process:
        assert b"legendre" in process.communicate()[0]
    assert process.returncode == 0


def test_a_closed_pipe_is_no_error():
    with command("list", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start = "import numpy as np\ny0 = 1.0\ndrift = diffusion = lambda y, t: -y\n"
    return lambda more: (tmp_path / "model.py").write_text(start + more)


@pytest.mark.filterwarnings("default::kst.AccuracyWarning")
def test_solve_fails_if_every_path_does(model):
    model("drift = lambda y, t: np.sqrt(-y)")
    assert main(["solve", "model.py"]) == 1


def test_solve_takes_the_number_of_paths_from_y0(model, capsys):
    model("y0 = [[1.0], [2.0], [3.0]]")
    assert main(["solve", "model.py"]) == 0
    assert "path: 3" in capsys.readouterr().out


@pytest.mark.filterwarnings("default::kst.AccuracyWarning")
def test_compare_speaks_of_a_stop_and_takes_steps(model, capsys):
    model("stop = lambda y, t: y")
    assert main("compare model.py --scheme euler --dt 0.1 --dt 0.05".split()) == 0
    assert "stop" in "".join(capsys.readouterr())
