"""`solve(rtol=, atol=)`: the true error over the tolerance, and the price of the search."""

import warnings

import numpy as np

import kst
from benchmarks.search import errors_down_to, steps_for
from benchmarks.tools import duration, one_core, publish, seconds, table
from kst.study.bench import Bench
from kst.tasks.paths import search
from tests import models
from tests.standard import EQUATIONS, along_path, increments

warnings.simplefilter("ignore", kst.AccuracyWarning)
PATHS, PIECES, RUN = 512, 2**14, 10_000
STANDARD = {name: models.Model(x.sde(), x.y0, 1, None) for name, x in EQUATIONS.items()}


def rms(x):
    return np.sqrt((np.abs(x) ** 2).mean(axis=0))


def by_runge_kutta(name):
    dW = increments(EQUATIONS[name].noises, PATHS, PIECES)
    return STANDARD[name], dW, along_path(EQUATIONS[name], dW)


def by_formula(sde, y0, end, noises=1):
    """`end` takes the whole path of W, with the shape (paths, times, noises)."""
    dW = increments(noises, PATHS, PIECES)
    return models.Model(sde, y0, 1, None), dW, end(np.pad(dW.cumsum(1), [(0, 0), (1, 0), (0, 0)]))


def by_milstein(y, drift, diffusion, half_slope, model):
    """`half_slope` is half the diffusion times its derivative."""
    dW, h = increments(1, PATHS, 4 * PIECES) * model.end**0.5, model.end / (4 * PIECES)
    for w in dW.transpose(1, 0, 2).copy():
        y = np.maximum(y + drift(y) * h + diffusion(y) * w + half_slope(y) * (w * w - h), 0)
    return model, dW, y


def cases():
    """The name, the tolerances, and the model with its noise and its true end."""
    t, usual, loose = np.linspace(0, 1, PIECES + 1)[:, None], (1e-2, 1e-3, 1e-4), (3e-2, 1e-2, 3e-3)

    def integral(values):
        return np.trapezoid(values, t[:, 0], axis=1)

    for name in EQUATIONS:
        is_hard = name in ("two_noise", "mild")
        yield (
            name,
            (1e-1, 3e-2, 1e-2) if name == "two_noise" else loose if is_hard else usual,
            by_runge_kutta(name),
        )
    growth = kst.SDE(lambda y, t: 0.5 * y, lambda y, t: y)
    yield "growth", (1e-3, 1e-5, 1e-7), by_formula(growth, 1.0, lambda W: np.exp(W[:, -1]))

    def logistic(W):
        free = np.exp(1.875 * t + 0.5 * W)
        return free[:, -1] / (2 + 2 * integral(free))

    sde = kst.SDE(lambda y, t: 2 * y * (1 - y), lambda y, t: 0.5 * y)
    yield "logistic", usual, by_formula(sde, 0.5, logistic)

    def rotor(W):
        return np.exp(1j * (6 + 2 * W[:, -1]))

    sde = kst.SDE(lambda z, t: 6j * z, lambda z, t: 2j * z, calculus="stratonovich")
    yield "rotor", usual, by_formula(sde, 1 + 0j, rotor)

    def fast(W):
        return W[:, -1] - 50 * integral(np.exp(50 * (t - 1)) * W)

    yield "fast", loose, by_formula(kst.SDE(lambda y, t: -50 * y, lambda y, t: 1.0), 0.0, fast)
    cir = 0.04, lambda v: 2 * (0.09 - v), lambda v: 0.4 * np.sqrt(v), lambda v: 0.04
    yield "cir", (1e-2, 3e-3, 1e-3), by_milstein(*cir, models.cir())

    def birth(x):
        return 2 + 20 * x**2 / (25 + x**2)

    def half_slope(x):
        return (1 + 1000 * x / (25 + x**2) ** 2) / 4

    gene = 10.0, lambda x: birth(x) - x, lambda x: np.sqrt(birth(x) + x), half_slope
    yield "gene", (1e-2, 1e-3, 3e-4), by_milstein(*gene, models.gene())


def true_errors():
    for name, tolerances, (model, dW, truth) in cases():
        path = kst.BrownianPath.from_increments(np.linspace(0, model.end, dW.shape[1] + 1), dW)
        cells = []
        for rtol in tolerances:
            end = model.solve(dt=None, rtol=rtol, seed=None, brownian=path).y.values[:, -1]
            cells.append(f"{(rms(end - truth) / (rtol * rms(truth))).max():.2f} at {rtol:.0e}")
        yield [name, *cells]


def rivals(model):
    structure = Bench(model.sde, model.y0, [0, 1], [1], range(0), 2, 1, 1).model.structure
    if structure.noises_commute:
        low = "sra-1.5" if structure.is_additive else "sri-1.5"
        return [{"scheme": low}] + [
            {"scheme": f"guarded-{order}", "q": q} for order in (2.0, 2.5, 3.0) for q in (1, 2, 3)
        ]
    return [
        {"scheme": scheme, "q": {(0, 0): q, (0, 0, 0): min(q // 4, 4)}}
        for scheme in ("guarded-1.5", "guarded-2.0")
        for q in (2, 4, 8, 16, 32)
    ]


def run_time(model, steps, **method):
    return seconds(lambda: model.solve(dt=1 / steps, paths=RUN, workers=1, **method), repeats=3)


def best_of_a_search(model, bench, error):
    """At the true error that kst's choice has."""
    times = []
    for method in rivals(model):

        def error_at(steps, method=method):
            grid = bench.grids[bench.steps.index(steps)]
            return bench.measure(grid, bench.as_solve_would(grid, **method))[:, -1].mean() ** 0.5

        errors = errors_down_to(error, error_at, 4, bench.steps[-1])
        if (steps := steps_for(error, errors)) <= 2 * bench.steps[-1]:
            times.append(run_time(model, steps, **method))
    return min(times)


def prices():
    for name, model in STANDARD.items():
        is_hard = name in ("two_noise", "mild")
        atol = 1e-3 if is_hard else 1e-5

        def chosen(model=model, atol=atol, remembers=False):
            if not remembers:
                search._verdicts.clear()
            return model.solve(atol=atol, paths=2, workers=1)

        cold, warm, found = seconds(chosen, repeats=1), seconds(chosen), chosen()
        method = {"scheme": found.scheme, "q": found.attrs["q"]}
        steps = round(1 / found.attrs["dt"])
        again, run = seconds(lambda: chosen(remembers=True)), run_time(model, steps, **method)
        call = seconds(
            lambda m=model, k=steps, x=method: m.solve(dt=1 / k, paths=2, workers=1, **x)
        )
        own, bench = (
            Bench(model.sde, model.y0, [0, 1], dt, range(0), 512, 1, 1)
            for dt in ([1 / steps], 0.5 ** np.arange(2, 9))
        )
        own.find_truth(None), bench.find_truth(None)
        squares = own.measure(own.grids[0], own.as_solve_would(own.grids[0], **method))
        best = best_of_a_search(model, bench, squares[:, -1].mean() ** 0.5)
        yield [
            name, f"{atol:.0e}", f"{found.scheme}, {steps} steps", f"{run / best:.2f}",
            duration(run), f"{(warm - call) / run:.1f}", f"{max(again - call, 0) / run:.2f}",
            duration(cold),
        ]  # fmt: skip


if __name__ == "__main__":
    with one_core():
        header = "equation, atol, chosen, over the best found, the run, search / run, again, cold"
        tables = [table(header.split(", "), list(prices()))]
    header = ["equation", "true error over `rtol`", "", ""]
    publish("tolerance", table(header, list(true_errors())), *tables)
