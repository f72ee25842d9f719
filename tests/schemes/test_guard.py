"""The guarded schemes: their order, their safety, and the path on which they split a step."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kst
import models
from kst.api.arguments import job_of
from kst.choosing.default import choose
from kst.engine.target import kernel
from kst.noise.grid import Grid
from kst.runtime.compiled import backend as compiled
from standard import EQUATIONS, STEPS, slope, trial

SUPERLINEAR = kst.SDE(lambda y, t: y - y**3, lambda y, t: y)
ROUGH_STEPS = {"dt": 0.5, "scheme": "guarded-2.0", "save_noise": True}


def ends(sde, y0, end=1, paths=20_000, **options):
    result = kst.solve(sde, y0, [0, end], paths=paths, seed=1, **options)
    assert not result.status.any()
    return result.y.values[:, -1, 0]


@pytest.mark.parametrize("order", [1.5, 2.0, 2.5])
@pytest.mark.parametrize("name", ["scalar", "tanh", "double_well", "additive2"])
@pytest.mark.thinned(4)
def test_the_orders_hold(name, order):
    errors = [trial(name).error(steps, scheme=f"guarded-{order}") for steps in STEPS]
    assert slope(errors) >= order - 0.3  # splitting flatters the longest step


@pytest.mark.parametrize(("name", "order"), [("tanh", 3.0), ("two_noise", 2.0), ("mild", 2.0)])
@pytest.mark.thinned(3)
def test_a_smooth_equation_loses_nothing(name, order):
    guarded, plain = (
        trial(name).error(64, scheme=f"{kind}-{order}", q=8) for kind in ("guarded", "taylor")
    )
    assert guarded < 1.02 * plain


def test_a_superlinear_drift_keeps_its_mean():
    assert abs(ends(SUPERLINEAR, 1.0, 5, 200_000, dt=0.1).mean() - 0.599) < 0.006


def test_a_steep_drift_keeps_its_spread():
    sde = kst.SDE(lambda y, t: -np.tanh(1000 * y), lambda y, t: 1.0)
    assert abs(ends(sde, 1.0, dt=0.01).std() - 0.70) < 0.02


def test_a_quick_switch_in_time_is_followed():
    sde = kst.SDE(lambda y, t: np.tanh(1e4 * (t - 0.25)) - y, lambda y, t: 0.1)
    exact = 1 + (2 * np.exp(-0.25) - 2) * np.exp(-0.75)
    assert abs(ends(sde, 1.0, dt=0.01).mean() - exact) < 0.003


@pytest.mark.slow
def test_many_steps_at_the_bottom_warn_and_name_a_step():
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t: 2 + np.cos(30 * y))
    with pytest.warns(kst.AccuracyWarning, match="too long.*Pass dt="):
        assert abs(ends(sde, 1.0, dt=0.01, scheme="guarded-2.5").std() / 1.612 - 1) < 0.1


def errors_at_a_root(model):
    """Of the default scheme and of Euler's."""
    path = kst.BrownianPath(np.linspace(0, model.end, 2**14 + 1), 1, paths=256, seed=2)

    def end(steps, scheme):
        return model.solve(dt=model.end / steps, scheme=scheme, seed=None, brownian=path).y[:, -1]

    truth = end(2**14, "taylor-1.0")
    default = model.solve(dt=model.end / 32).scheme
    return [float(((end(32, x) - truth) ** 2).mean()) ** 0.5 for x in (default, "euler")]


FALLS_SHORT = pytest.mark.xfail(reason="It gains 29.9 here, and less on more paths.", strict=True)


@pytest.mark.parametrize("make", [models.cir, pytest.param(models.gene, marks=FALLS_SHORT)])
def test_a_root_keeps_the_high_order(make):
    ours, eulers = errors_at_a_root(make())
    assert eulers > 30 * ours


def test_the_gene_falls_no_further_short():
    ours, eulers = errors_at_a_root(models.gene())
    assert eulers > 20 * ours


@pytest.mark.filterwarnings("ignore::kst.AccuracyWarning")
@pytest.mark.parametrize("noise", ["seed", "brownian"])
def test_splitting_changes_neither_w_nor_other_paths(noise):
    path = kst.BrownianPath(np.linspace(0, 4, 65), 1, paths=37, seed=1)
    source = {"seed": 1} if noise == "seed" else {"brownian": path}

    def run(**options):
        return kst.solve(SUPERLINEAR, 1.0, [0, 2, 4], **ROUGH_STEPS | source | options)

    many, whole = run(paths=37, workers=2), run(paths=37, scheme="taylor-2.0", dt=0.5)
    assert whole.status.any() and not many.status.any()
    assert (many.y[:, 1] != whole.y[:, 1]).mean() > 0.5
    assert_array_equal(many.W.where(whole.status == 0), whole.W.where(whole.status == 0))
    for other in run(paths=1), run(paths=5, workers=1), run(paths=37, chunks=6):
        assert_array_equal(other.y, many.y[: len(other.y)])
    assert_allclose(run(paths=5, backend="python").y, many.y[:5], rtol=1e-10)


class Halver(kst.Scheme):
    """Euler's step with Milstein's terms for the area, which trusts only short steps."""

    name, order, calculus, halvings = "halver", 1.0, "ito", 3

    def step(self, sde, y, t, dt, noise):
        area = noise.integral((0, 0))
        moved = y + sde.diffusion(y, t) @ noise.dW + np.array([0, 0, area[0, 1] - area[1, 0]]) / 2
        return np.where(dt < 0.2, moved, np.nan)


def area_diffusion(y, t):
    return np.array([[1, 0], [0, 1], [-y[1] / 2, y[0] / 2]])


AREA = kst.SDE(lambda y, t: np.zeros(3), area_diffusion)


def test_the_pieces_add_up_to_the_step_and_its_area_keeps_its_variance():
    options = {"scheme": Halver(), "q": 1, "save_noise": True}
    result = kst.solve(AREA, [0, 0, 0], [0, 1], paths=100_000, seed=1, **options)
    assert_allclose(result.y[..., :2], result.W, atol=1e-13)
    assert abs(result.y[:, -1, 2].var() - 1 / 4) < 0.006


def test_on_a_given_path_the_pieces_are_that_paths_own():
    path = kst.BrownianPath(np.linspace(0, 1, 33), 2, paths=9, seed=1)
    split, short = (
        kst.solve(AREA, [0, 0, 0], [0, 1], dt=dt, scheme=Halver(), q=3, brownian=path).y
        for dt in (1, 1 / 8)
    )
    assert_allclose(split, short, atol=1e-12)


@pytest.fixture
def instructions(monkeypatch):
    """Counts those that machine code executes, in all lanes, by a counter in each of its blocks."""
    counter, compile_text = np.zeros(1, np.int64), kernel._machine_code
    place = f"ptr inttoptr (i64 {counter.ctypes.data} to ptr)"

    def with_counter(text, optimise):
        lines, size = [], 0
        for k, line in enumerate(text.splitlines()):
            if line.strip().startswith(("br ", "ret ")):
                lines += [
                    f"%so_far{k} = load i64, {place}",
                    f"%now{k} = add i64 %so_far{k}, {size}",
                ]
                lines, size = [*lines, f"store i64 %now{k}, {place}"], 0
            lanes = re.search(r"<(\d+) x ", line)
            lines.append(line)
            size += int(lanes[1]) if lanes and not line.startswith("declare") else 0
        return compile_text("\n".join(lines), optimise)

    def count(call):
        counter[0] = 0
        call()
        return counter[0]

    compiled._remembered_trace.cache_clear()
    monkeypatch.setattr(kernel, "_machine_code", with_counter)
    yield count
    compiled._remembered_trace.cache_clear()


@pytest.mark.parametrize("steps", [100, 20_000])
@pytest.mark.parametrize(
    "model",
    [
        *((EQUATIONS[name].sde(), EQUATIONS[name].y0) for name in ("double_well", "two_noise")),
        *(each[:2] for each in (models.sabr(), models.assets(10), models.assets(50))),
    ],
)
@pytest.mark.thinned(2)
def test_a_default_step_costs_about_ten_of_eulers(model, steps, instructions):
    chosen = choose(job_of(*model, Grid([0, 1], 1 / steps), paths=64, seed=1))
    default = {"scheme": chosen.job.method.label, "q": dict(chosen.expansions.used)}

    def run(**method):
        return lambda: kst.solve(
            *model, [0, 1], dt=1 / steps, paths=64, workers=1, seed=1, **method
        )

    assert 1 <= instructions(run(**default)) / instructions(run(scheme="euler")) <= 11
