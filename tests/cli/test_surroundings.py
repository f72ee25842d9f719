"""The machine's limits, the options of a model file, and results that are awkward to save."""

import numpy as np
import psutil
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.stats import qmc

import kst
from kst import machine
from kst.cli.main import main
from kst.noise import sobol

SLURM_2 = {
    "cgroup": "0::/slurm/job_7/step_0/task_0\n",
    "fs/slurm/memory.max": "max\n",
    "fs/slurm/job_7/memory.max": "50000000\n",
    "fs/slurm/job_7/cpu.max": "50000 100000\n",
    "fs/slurm/job_7/step_0/task_0/cpu.max": "max 100000\n",
}
DOCKER_1 = {  # The container sees its own group as the root.
    "cgroup": "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n1:name=systemd:/docker/abc\n",
    "fs/memory/memory.limit_in_bytes": "50000000\n",
    "fs/cpu,cpuacct/cpu.cfs_quota_us": "100000\n",
    "fs/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize("files", [SLURM_2, DOCKER_1, {}], ids=["slurm", "docker", "windows"])
def test_limits_are_read_from_the_processs_own_groups(files, tmp_path, monkeypatch, request):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "GROUPS", tmp_path / "fs")
    for remembered in machine.memory, machine.cores:
        remembered.cache_clear()
        request.addfinalizer(remembered.cache_clear)
    if not files:
        assert 0 < machine.memory() <= psutil.virtual_memory().total
        return
    assert machine.cores() == 1
    with pytest.raises(ValueError, match=r"0\.05 GB of memory"):
        kst.solve(kst.SDE(lambda y, t: -y, lambda y, t: 1), 0, np.arange(100) / 100, paths=10**5)


def test_the_direction_numbers_make_scipys_points():
    numbers, gray = sobol.directions(40, 10), np.arange(1024) ^ np.arange(1024) >> 1
    bits = gray[:, None] >> np.arange(sobol.BITS) & 1
    points = np.bitwise_xor.reduce(bits[:, None] * numbers, axis=-1) / 2**sobol.BITS
    assert_array_equal(points, qmc.Sobol(40, scramble=False).random(1024))


MODEL = """
import numpy as np, xarray as xr
y0, times, dt, params = 1.0, [0, 1], 0.1, {"k": 1.0}
def drift(y, t, k): return -k * y
def diffusion(y, t): return 0.3
"""


@pytest.fixture
def run(tmp_path, capsys):
    def run(lines, *flags, command="solve", suffix=".nc"):
        (tmp_path / "model.py").write_text(MODEL + lines)
        out = tmp_path / f"out{suffix}"
        assert (
            main([command, str(tmp_path / "model.py"), "--out", str(out), "--force", *flags]) == 0
        )
        how = {"auto_complex": True} if suffix == ".nc" else {"engine": "zarr"}
        return xr.load_dataset(out, **how), capsys.readouterr().err

    return run


def test_a_model_files_options_are_read_and_flags_override_them(run):
    options = 'options = dict(seed=7, paths=5, scheme="heun", dt=0.05)'
    ds, said = run(options)
    assert (ds.seed, ds.sizes["path"], ds.scheme, ds.attrs["dt"], said) == (7, 5, "heun", 0.05, "")
    ds, _ = run(options, "--scheme", "auto", "--seed", "0")
    assert (ds.seed, ds.sizes["path"]) == (0, 5) and ds.scheme != "heun"
    options = 'options = dict(atol=0.01, paths=64, wrt=["k"], q=3)'
    assert {"bias", "d_k"} <= {*run(options, command="expect")[0]}
    assert run(options, "--paths", "32", command="expect")[0].paths == 32


def test_options_may_stand_at_the_top_of_a_model_file(run):
    ds, said = run("seed, paths, rtol, q = 3, 7, 0.05, 0.02")
    assert (ds.seed, ds.sizes["path"], ds.rtol) == (3, 7, 0.05) and not said


def test_a_model_files_own_q_changes_nothing(run):
    ds, said = run("q = 0.02")
    assert ds.sizes["path"] == 1000 and "error" not in ds
    assert not said


@pytest.mark.parametrize(
    "options, message",
    [
        ("[('call', 100)]", "rename it"),
        ("{'call': 100}", "rename it"),
        ("{'strike': 100, 'paths': 5}", "rename it"),
        ("{'q': 0.02}", "q must be an integer"),
    ],
)
def test_foreign_options_are_refused(options, message, tmp_path, capsys):
    model = f"y0, options = 0.0, {options}\ndrift = diffusion = lambda y, t: 1.0\n"
    (tmp_path / "model.py").write_text(model)
    assert main(["solve", str(tmp_path / "model.py")]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("command", ["solve", "expect"])
@pytest.mark.parametrize(
    "sweep",
    [
        "xr.DataArray([1.0, 2, 3, 4], dims='p', coords={'a': ('p', [1j, 2j, 3j, 4j])})",
        "xr.DataArray([[1.0, 2], [3, 4]], {'a': [5, 6], 'b': ['x', 'y']}).stack(p=('a', 'b'))",
        "xr.DataArray([1.0, 2, 3, 4], dims='p', coords={'a': ('p', [5, 6, 7, 8])}).chunk(p=(1, 3))",
    ],
    ids=["complex", "stacked", "uneven"],
)
def test_a_sweep_with_awkward_coordinates_is_saved(run, sweep, command, suffix):
    ds, _ = run(f"params = {{'k': {sweep}}}", "--paths", "4", command=command, suffix=suffix)
    assert_array_equal(ds.a, eval(sweep).a)


@pytest.mark.parametrize("sizes", [(2, 4, 3), (2, 7), (5, 1, 3)])
def test_uneven_chunks_go_to_zarr(sizes, tmp_path):
    sde = kst.SDE(lambda y, t: -y, lambda y, t: 1)
    lazy = kst.solve(sde, 0, [0, 1], dt=0.1, paths=9, seed=1, chunks={"path": sizes})
    lazy.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    assert xr.load_dataset(tmp_path / "a.zarr", engine="zarr").identical(lazy.compute())


def test_a_model_file_may_have_a_delay(tmp_path):
    (tmp_path / "model.py").write_text(
        "y0, times, dt, max_lag, history = 1.0, [0, 0.5], 0.01, 2, 3.0\n"
        "drift = lambda y, t, past: -past(1 + t)\ndiffusion = lambda y, t: 0.0\n"
    )
    main(["solve", str(tmp_path / "model.py"), "--out", str(tmp_path / "a.nc")])
    assert xr.load_dataset(tmp_path / "a.nc").y[:, -1].mean() == pytest.approx(-0.5)
