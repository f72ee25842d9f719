"""Every way to compile a step gives the same bits, and those are plain Python's to rounding."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.interpolate import CubicSpline, RectBivariateSpline, RegularGridInterpolator

import kst
import models
from kst.api.arguments import job_of
from kst.choosing.default import choose
from kst.engine.target import kernel
from kst.engine.target.llvm import Module
from kst.engine.transform.lowering import lowered
from kst.engine.transform.vectorising import vectorised
from kst.noise.grid import Grid
from kst.runtime.compiled import backend, variants
from kst.runtime.compiled.schedule import Variant

pytestmark = pytest.mark.filterwarnings("ignore::kst.AccuracyWarning")

N = 45  # no multiple of the lanes, and enough for partial sums
RANDOM = np.random.default_rng(0)
DENSE, ORDER = RANDOM.normal(size=(N, N)) / N, RANDOM.integers(0, N, N)
THIN = sparse.csr_array(DENSE * (RANDOM.random((N, N)) < 0.1) * 20)
LINKS = abs(THIN)
CURVE = CubicSpline(np.linspace(-3, 3, 9), RANDOM.normal(size=9))
TIMES, PLACES = np.linspace(0, 1, 6), np.linspace(-2, 2, 9)
HEIGHTS = RANDOM.uniform(0.2, 0.6, (6, 9))
SURFACE = RectBivariateSpline(TIMES, PLACES, HEIGHTS)
TURNED = RegularGridInterpolator((PLACES, TIMES), HEIGHTS.T, bounds_error=False, fill_value=None)


def field(drift, noise=lambda y, t: 0.3, y0=None, **options):
    y0 = 0.5 + 0.4 * np.cos(np.arange(N)) if y0 is None else y0
    shape = {"shape": y0.shape} if y0.ndim > 1 else {}
    return kst.SDE(drift, noise, noise="diagonal", **shape, **options), y0


def spikes(then, **options):
    return [kst.Event("spike", when=lambda v, t: 1 - v, then=then, **options)]


def scattered(y, t):
    total = np.zeros_like(y)
    np.add.at(total, ORDER, y)
    return total - y


def waves(t):
    return sum(np.sin(k * t) / k for k in range(1, 5))


PLATE, CLOUD = RANDOM.random((9, 13)), RANDOM.normal(size=(11, 3))
LARGE = {
    "roll": field(lambda y, t: np.roll(y, 3) * np.roll(y, -1) - y),
    "pad": field(lambda y, t: np.diff(np.pad(y, 1, "edge"), 2)),
    "plate": field(
        lambda u, t: np.roll(u, 1, 0) - u[:, ::-1] + u.mean(0) - u.max(1)[:, None], y0=PLATE
    ),
    "cloud": field(lambda x, t: np.tanh(x[:, None] - x).sum(1) - x.mean(0), y0=CLOUD),
    "mean field": field(
        lambda y, t: np.sin(y.mean() - y) + (y @ y) / N - y.min(), lambda y, t: y.std()
    ),
    "flags": field(lambda y, t: 1.0 * np.any(y > 1) - np.all(y > 0) + np.sum(y > 0.5) / N - y),
    "dense": field(lambda y, t: DENSE @ np.tanh(y) + y @ DENSE),
    "pairs": field(lambda y, t: (DENSE * np.sin(y - y[:, None])).sum(1)),
    "sparse": field(lambda y, t: THIN @ y + y[ORDER]),
    "scatter": field(scattered),
    "table": field(lambda y, t: CURVE(y) + np.cos(1e10 * np.arange(N)) * np.arctan(y)),
    "fourier": field(lambda y, t: np.fft.ifft(np.fft.fft(y * y) / (1 + np.arange(N))).real),
    "complex": field(lambda z, t: 1j * DENSE @ z - abs(z) * z, y0=np.exp(1j * np.arange(N))),
    "correlated": field(lambda y, t: -y, correlation=0.5 + 0.5 * np.eye(N)),
    "delay": field(lambda y, t, past: np.roll(past(0.1), 1) - y),
    "walls": field(lambda y, t: np.roll(y, 1) - 2 * y, bounds=(0, 1)),
    "roots": field(lambda y, t: 0.2 - y, lambda y, t: 2 * np.sqrt(y), bounds=(0, None)),
    "cascade": field(
        lambda v, t: 3 - v,
        events=spikes(lambda v, t, fired: np.where(fired, 0, v) + LINKS @ fired, keep=20),
    ),
    "stop": field(lambda v, t: -v, events=spikes("stop")),
    "rates": field(
        lambda y, t: -y,
        events=[kst.Event("kick", rate=lambda y, t: y * y, then=lambda y, t, fired: y - fired)],
    ),
    "travelling": field(lambda y, t: np.sin(np.arange(N) - t) * waves(t) - y),
}
FORCED = {
    "waves": kst.SDE(lambda y, t: waves(t) - y, lambda y, t: np.exp(np.cos(t)) * np.cos(y)),
    "switch": kst.SDE(lambda y, t: np.where(waves(t) > 0.7, -y, y), lambda y, t: 0.5),
    "surface": kst.SDE(lambda y, t: CURVE(t), lambda y, t: SURFACE.ev(t, y)),
    "turned": kst.SDE(lambda y, t: -y, lambda y, t: TURNED((y, t))),
    "reset": kst.SDE(
        lambda y, t: 1 + waves(t), lambda y, t: SURFACE.ev(t, y), events=spikes(lambda v, t: 0.0)
    ),
}


@pytest.fixture
def solved_by(monkeypatch):
    def solve(variant, sde, y0, **options):
        monkeypatch.setattr(variants.Work, "best_variant", lambda work: variant)
        options = {"dt": 0.05, "seed": 1, "paths": 5, "breaks": None, **options}
        return kst.solve(sde, y0, [0, 0.35, 1], **{"backend": "compiled", **options})

    return solve


def schedule_of(sde, y0, scheme="euler"):
    return choose(job_of(sde, y0, Grid([0, 1]), scheme=scheme, paths=8)).schedule


@pytest.mark.parametrize("name", LARGE)
def test_lanes_along_the_state_give_the_bits_of_lanes_along_the_paths(name, solved_by):
    sde, y0 = LARGE[name]
    options = {"scheme": "euler", "observe": {"top": kst.Running("max", lambda y, t: abs(y))}}
    along_state = solved_by(Variant(1, False, along_state=True), sde, y0, **options)
    xr.testing.assert_equal(along_state, solved_by(Variant(4, False), sde, y0, **options))
    plain = solved_by(None, sde, y0, backend="python", paths=1, **options)
    xr.testing.assert_allclose(along_state.isel(path=[0]), plain, atol=1e-7)


@pytest.mark.parametrize("scheme", ["sri-1.5", "stabilized", "weak-2.0", "exponential"])
@pytest.mark.parametrize("name", ["roll", "walls", "cascade", "fourier"])
@pytest.mark.thinned(5)
def test_so_do_other_schemes_with_optimised_code(name, scheme, solved_by):
    sde, y0 = LARGE[name]
    first, *others = (
        solved_by(x, sde, y0, scheme=scheme)
        for x in [Variant(1, False), Variant(1, along_state=True), Variant(8)]
    )
    for other in others:
        xr.testing.assert_equal(first, other)


@pytest.mark.parametrize("name", ["walls", "cascade", "flags"])
def test_so_do_flags_that_fill_their_lanes(name, solved_by, monkeypatch):
    found = []
    for register in 4, 8:
        monkeypatch.setattr(kernel, "register_lanes", lambda register=register: register)
        backend._remembered_trace.cache_clear()
        for variant in Variant(1, along_state=True), Variant(16, False):
            found.append(solved_by(variant, *LARGE[name], scheme="euler"))
    for other in found[1:]:
        xr.testing.assert_equal(found[0], other)


@pytest.mark.parametrize("make", [models.lorenz96, models.allen_cahn, models.kuramoto_pairs])
def test_no_element_of_a_lone_path_is_left_to_scalar_code(make):
    model = make()
    program = vectorised(lowered(schedule_of(model.sde, model.y0).program, 1, True))
    lines = Module(program, 8, by_loop=True).lines
    scalar, vector = (
        sum(f"call {x} @llvm.fma" in line for line in lines) for x in ("double", "<8 x double>")
    )
    assert vector > 0 and scalar == 0


@pytest.mark.parametrize("scheme", ["euler", "guarded-1.5"])
@pytest.mark.parametrize("name", FORCED)
def test_a_table_of_what_depends_on_the_time_changes_no_bit(name, scheme, solved_by):
    sde, options = FORCED[name], {"scheme": scheme, "paths": 70, "dt": 0.25}
    assert schedule_of(sde, 0.5, scheme).by_time.width > 0
    plain, tabulated = (
        solved_by(Variant(8, False, tabulates=x), sde, 0.5, **options) for x in (False, True)
    )
    xr.testing.assert_equal(plain, tabulated)


def test_a_table_may_hold_arrays_and_span_several_calls(solved_by):
    sde, y0 = LARGE["travelling"]
    assert schedule_of(sde, y0).by_time.width >= N
    first, *others = (
        solved_by(x, sde, y0, scheme="euler", dt=1e-4)
        for x in [Variant(4), Variant(4, tabulates=True), Variant(1, True, True, True)]
    )
    for other in others:
        xr.testing.assert_equal(first, other)


@pytest.mark.parametrize("name", ["surface", "turned"])
def test_a_surface_is_sliced_whichever_axis_is_the_time(name):
    shared = schedule_of(FORCED[name], 0.5).by_time
    assert shared.most_cells > 1 and shared.by_case > 0


def test_a_quicker_kernel_is_made_only_once_it_would_have_repaid():
    model = models.lorenz96(777)
    schedule = schedule_of(model.sde, model.y0)

    def variant_for(steps):
        variant = variants.Work(schedule, 1, steps, 500.0, True).best_variant()
        schedule.kernels[variant] = None
        return variant

    brief = [variant_for(10) for _ in range(200)]
    assert brief[:5] == [Variant(1, optimise=False)] * 5
    assert brief[-1] == Variant(1, along_state=True)
    schedule.kernels.clear()
    assert variant_for(10**6) == Variant(1, along_state=True)
    schedule.kernels.clear()


def test_a_large_step_runs_in_a_thread_with_a_small_stack():
    program = """
import threading, numpy as np, kst
links = np.cos(np.arange(14 * 14).reshape(14, 14) ** 2) / 9
sde = kst.SDE(lambda y, t: np.tanh(links @ y) - y, lambda y, t: np.cos(y), noise="diagonal")
def run():
    ds = kst.solve(sde, np.ones(14), [0, 0.01], paths=8, seed=1, workers=1, scheme="midpoint")
    print(float(ds.y.sum()))
run()
threading.stack_size(2**17)
threading.Thread(target=run).start()
"""
    first, second = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert first == second


def gate(opening=0.3, closing=0.3):
    def drift(x, t, speed):
        return speed * np.exp(-x / opening) - x

    return kst.SDE(drift, lambda x, t, speed: speed * np.exp(-x / closing), params={"speed": 0.7})


def test_what_drift_and_noise_both_compute_is_computed_once():
    alike, unlike = (schedule_of(gate(closing=x), 0.1).operations for x in (0.3, 0.4))
    assert unlike - alike >= 25  # an exponential


@pytest.mark.parametrize("constants", [(0.3, 0.3), (0.3, 0.4), (0.4, 0.4), (0.4, 0.3)])
def test_which_holds_whatever_constants_came_before(constants):
    options = {"paths": 3, "seed": 1, "scheme": "euler", "save_noise": True}
    ds = kst.solve(gate(*constants), 0.1, [0, 0.01], **options)
    pull, noise = (0.7 * np.exp(-0.1 / x) for x in constants)
    assert_allclose(
        ds.y[:, 1].squeeze(), 0.1 + (pull - 0.1) * 0.01 + noise * ds.W[:, 1].squeeze(), 1e-14
    )
