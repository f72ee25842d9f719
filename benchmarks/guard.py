"""What the guard and the default cost, beside the plain Taylor scheme and Euler's."""

import warnings

import numpy as np

import kst
from benchmarks.tools import one_core, publish, seconds, table
from tests import models
from tests.standard import EQUATIONS

warnings.simplefilter("ignore", kst.AccuracyWarning)
STANDARD = {name: models.Model(e.sde(), e.y0, 1, 1 / 128) for name, e in EQUATIONS.items()}


def timed(model, *methods, paths=2**13, **options):
    calls = [lambda x=x: model.solve(paths=paths, workers=1, **x, **options) for x in methods]
    return seconds(*calls, repeats=15 if paths > 1 else 5)


def guard_row(name, model):
    default = model.solve()
    unguarded = {"scheme": default.scheme.replace("guarded", "taylor"), "q": default.q}
    guarded, plain = timed(model, {"scheme": default.scheme, "q": default.q}, unguarded)
    return [name, default.scheme, f"{guarded / plain:.2f}"]


def cost_row(name, model):
    many, one = (
        timed(model, {}, {"scheme": "euler"}, paths=paths, dt=model.end / steps)
        for paths, steps in [(2**12, 256), (1, 2**18)]
    )
    return [name, model.solve().scheme, *(f"{a / b:.1f}" for a, b in (many, one))]


def error_row(name, model):
    path = kst.BrownianPath(np.linspace(0, model.end, 2**16 + 1), 1, paths=1024, seed=2)

    def end(steps, **method):
        return model.solve(dt=model.end / steps, seed=None, brownian=path, **method).y[:, -1]

    default, truth = model.solve(dt=model.end / 32), end(2**16, scheme="taylor-1.0")
    methods = {"scheme": default.scheme, "q": default.q}, {}, {"scheme": "euler"}
    seeded, given, euler = (float(((end(32, **x) - truth) ** 2).mean()) ** 0.5 for x in methods)
    return [name, default.scheme, f"{euler / seeded:.0f}×", f"{euler / given:.0f}×"]


with one_core():
    rough = {"cir": models.cir(), "gene": models.gene()}
    markets = {"SABR": models.sabr(), **{f"{n} assets": models.assets(n) for n in (10, 50)}}
    guards = [guard_row(*item) for item in STANDARD.items()]
    costs = [cost_row(*item) for item in (STANDARD | rough | markets).items()]
    errors = [error_row(*item) for item in rough.items()]
publish(
    "guard",
    table(["equation", "scheme", "time over the unguarded scheme's"], guards),
    table(["equation", "default", "Euler steps, many paths", "one long path"], costs),
    table(["equation", "default", "error below Euler's", "on a `BrownianPath`"], errors),
)
