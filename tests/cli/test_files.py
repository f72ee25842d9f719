"""Results in files, and the command line."""

import codecs
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import kst
from kst.cli import files
from kst.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr format 3.*")

NAMES = ["a b/'c\"", "$ξ 速度"]
MODEL = """import numpy as np
y0, params, times = [1.0, 2.0], {"rate": 1.0}, [0, 0.5, 1]
def drift(y, t, rate):
    return -rate * y
def diffusion(y, t):
    return 0.1 * np.eye(2)
"""


def stored_run(**options):
    """The run that `data/result_format_1.nc` holds, with seed 2**40."""
    rate = xr.DataArray([0.5, 2.0], {"decay rate": [0.5, 2.0]})
    diffusion = kst.examples.noncommutative().sde.diffusion
    sde = kst.SDE(
        lambda y, t, **p: -p["k/2 $"] * y, diffusion, states=NAMES, params={"k/2 $": rate}
    )
    return kst.solve(
        sde,
        [1, 1.5],
        [0, 0.5, 1],
        paths=4,
        save_noise=True,
        stop=lambda y, t: y[0] - 0.2,
        **options,
    )


def through_a_file(result, kind, folder):
    if kind == "zarr":
        result.to_zarr(folder / "a.zarr")
        return xr.load_dataset(folder / "a.zarr", engine="zarr")
    options = {"auto_complex": True} if any(x.dtype.kind == "c" for x in result.values()) else {}
    result.to_netcdf(folder / "a.nc", engine=kind, **options)
    return xr.load_dataset(folder / "a.nc", engine=kind, **options)


GBM = kst.examples.geometric_brownian_motion()
RESULTS = {
    "solve": lambda: stored_run(dt=0.05),
    "no dt": lambda: kst.solve(GBM.sde, 1, [0, 1], q=3),
    "convergence": lambda: kst.convergence(GBM.sde, 1, [0, 1], scheme="euler", exact=GBM.exact),
    "compare": lambda: kst.compare(GBM.sde, 1, [0, 1], schemes=["euler", "heun"], exact=GBM.exact),
    "expect": lambda: kst.expect(GBM.sde, 1, [0, 1], rtol=0.01, wrt=["y0", "mu"]),
    "samples": lambda: kst.sample_integrals("taylor-1.5", 2, samples=3),
}


@pytest.mark.parametrize("kind", ["netcdf4", "scipy", "zarr"])
@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.lowest
def test_results_come_back_whole(name, kind, tmp_path):
    result = RESULTS[name]()
    xr.testing.assert_identical(through_a_file(result, kind, tmp_path), result)
    assert result.kst_format == 2


@pytest.mark.parametrize("kind", ["netcdf4", "zarr"])
@pytest.mark.lowest
def test_complex_results_come_back_whole(kind, tmp_path):
    result = kst.solve(kst.SDE(lambda z, t: 1j * z, lambda z, t: 0.1), 1, [0, 1])
    xr.testing.assert_identical(through_a_file(result, kind, tmp_path), result)


@pytest.mark.parametrize("kind", ["netcdf4", "scipy", "zarr"])
@pytest.mark.parametrize("options", [{"dt": 0.05}, {"q": 2, "seed": 3}])
def test_a_files_attrs_repeat_the_run(kind, options, tmp_path):
    stored = through_a_file(stored_run(**options), kind, tmp_path)
    again = stored_run(
        **{key: stored.attrs[key] for key in ("scheme", "integrals", "q", "dt", "breaks", "seed")}
    )
    assert_array_equal(again.y, stored.y)


@pytest.mark.lowest
def test_a_result_of_format_one_opens_and_its_attrs_make_a_like_run():
    stored = xr.load_dataset(Path(__file__).parents[1] / "data" / "result_format_1.nc")
    again = stored_run(
        **{key: stored.attrs[key] for key in ("scheme", "integrals", "q", "dt", "seed")}
    )
    assert stored.state.values.tolist() == NAMES
    assert again.sizes == stored.sizes and {*again} == {*stored}
    assert (stored.kst_format, again.kst_format) == (1, 2)


def run_with_events(**options):
    """The run that `data/result_with_events.nc` holds, with "guarded-2.0" and `atol=0.05`."""
    events = [
        kst.Event("reset", when=lambda y, t: 1 - y[0], then=lambda y, t: y / 2, keep=4),
        kst.Event("kick", rate=1.5, then=lambda y, t, rng: y + rng.uniform(0, 0.1, 2), keep=8),
        kst.Event("dose", at=[0.3], then=lambda y, t: y + np.array([0, 0.2])),
    ]
    sde = kst.SDE(
        lambda y, t: np.array([1, 0.5 - y[1]]),
        lambda y, t: 0.1 * np.array([1, np.sqrt(y[1])]),
        states=NAMES, noise="diagonal", correlation=[[1, 0.5], [0.5, 1]], bounds=(0, None),
        events=events,
    )  # fmt: skip
    observe = {"top": kst.Running("max", lambda y, t: y[1]), "total": lambda y, t: y.sum()}
    options |= {"paths": 4, "observe": observe, "save_noise": True}
    return kst.solve(sde, lambda rng: rng.uniform(0, 0.3, 2), [0, 0.5, 1], **options)


@pytest.mark.lowest
def test_a_result_with_events_and_a_tolerance_opens_and_has_todays_layout():
    stored = xr.load_dataset(Path(__file__).parents[1] / "data" / "result_with_events.nc")
    q, _, breaks = stored.attrs["q"].partition("; breaks=")  # as the changelog says
    attrs = {key: stored.attrs[key] for key in ("scheme", "integrals", "dt", "seed")}
    again = run_with_events(q=q, breaks=breaks or None, **attrs)
    assert stored.error.max() < stored.atol and stored.reset_count.max() > 0
    assert {k: x.sizes for k, x in again.items()} == {
        k: stored[k].sizes for k in stored if k != "error"
    }


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_bytes(codecs.BOM_UTF8 + MODEL.replace("\n", "\r\n").encode())
    return tmp_path


def test_list(capsys):
    assert main(["list"]) == 0
    assert {"taylor-2.5", "sdeint-sri2", "trigonometric"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_solve_prints_and_saves_and_does_not_overwrite(folder, capsys, name):
    command = (
        f"solve model.py --dt 0.05 --seed 1 --scheme heun --param rate=1,2 --out {name}".split()
    )
    assert main(command) == 0
    assert {"<xarray.Dataset>", "mean", "std"} <= set(capsys.readouterr().out.split())
    saved = xr.load_dataset(name)
    assert_allclose(saved.y.sel(time=1, state=0).mean("path"), np.exp([-1, -2]), atol=0.01)
    assert main([*command, "--paths", "3"]) == 1
    assert "--force" in capsys.readouterr().err
    xr.testing.assert_identical(xr.load_dataset(name), saved)
    assert main([*command, "--paths", "3", "--force"]) == 0
    assert xr.load_dataset(name).sizes["path"] == 3
    assert {path.name for path in folder.iterdir()} == {"model.py", name}


def test_a_failed_write_keeps_the_old_file(folder, monkeypatch):
    def half_written(dataset, path):
        path.write_text("half")
        raise OSError("the disk is full")

    monkeypatch.setattr(files, "write", half_written)
    (folder / "out.nc").write_text("old")
    assert main(["solve", "model.py", "--out", "out.nc", "--force"]) == 1
    assert (folder / "out.nc").read_text() == "old"


@pytest.mark.lowest
def test_compare_prints_a_table_and_draws(folder, capsys):
    assert (
        main("compare model.py --scheme euler --scheme sra-1.5 --error 1e-4 --seed 1".split()) == 0
    )
    printed = capsys.readouterr().out
    assert printed.startswith("Equation: model.py") and "error    µs/path" in printed
    assert "Cheapest for an error of 0.0001: sra-1.5" in printed
    assert (folder / "compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("addition", "arguments", "message"),
    [
        ("", "solve absent.py", "no model file 'absent.py'"),
        ("del y0", "compare model.py", "lacks y0"),
        ("def (", "solve model.py", "SyntaxError"),
        ("y0 = 1 / 0", "solve model.py", "model.py, line 7: `y0 = 1 / 0`: ZeroDivisionError"),
        ("", "solve model.py --param rate", "NAME=NUMBER"),
        ("", "solve model.py --param speed=1", "No function takes the parameter 'speed'"),
        ("", "solve model.py --out a.csv", ".nc or .zarr"),
        ("drift = lambda y, t, rate: 1 / 0", "solve model.py --out absent/a.nc", "Cannot write"),
    ],
)
def test_errors_are_messages(folder, capsys, addition, arguments, message):
    (folder / "model.py").write_text(MODEL + addition)
    assert main(arguments.split()) == 1
    error = capsys.readouterr().err
    assert message in error
    assert "Traceback" not in error
