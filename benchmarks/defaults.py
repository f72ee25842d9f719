"""The time that the defaults take to reach an error, against the best method found by search."""

import numpy as np

import kst
from benchmarks.search import Method, errors_down_to, steps_for
from benchmarks.tools import duration, one_core, publish, table
from tests.standard import EQUATIONS, Trial

TAYLOR = [f"taylor-{order}" for order in (1.0, 1.5, 2.0, 2.5)]


class FineRun(Trial):
    """A reference for errors near 1e-6, which a piecewise-linear path of any easy size hides."""

    def __init__(self, name):
        self.equation, cells = EQUATIONS[name], np.linspace(0, 1, 4097)
        self.path, self.dW = kst.BrownianPath(cells, self.equation.noises, paths=128, seed=0), None
        finest = kst.solve(
            self.equation.sde(),
            self.equation.y0,
            cells,
            scheme="taylor-3.0",
            q=8,
            brownian=self.path,
        )
        self.truth = finest.y.values[:, -1]


def candidates(name):
    yield from ({"scheme": scheme} for scheme in ["euler", "heun", "srk-1.0", *TAYLOR])
    if name in ("two_noise", "mild"):
        yield from (
            {"scheme": scheme, "q": {(0, 0): q}} for scheme in TAYLOR[1:] for q in (2, 8, 32)
        )
        return
    yield {"scheme": "taylor-3.0"}
    yield from (
        {"scheme": scheme, "q": q} for scheme in [*TAYLOR[2:], "taylor-3.0"] for q in (1, 2)
    )
    if name in ("double_well", "additive2"):
        yield {"scheme": "sra-1.5"}


def paths_for(steps):
    """Enough that the fixed cost of a call hides nothing."""
    return 2**16 if steps < 24 else 2**13


def rows_of(name):
    trial = Trial(name) if name in ("two_noise", "mild") else FineRun(name)
    targets = [1e-2, 1e-3] if name in ("two_noise", "mild") else [1e-2, 1e-3, 1e-6]
    methods = [Method(trial), *(Method(trial, **options) for options in candidates(name))]
    errors = [errors_down_to(targets[-1], method.error, 2, 512) for method in methods]
    for target in targets:
        steps = [steps_for(target, each) for each in errors]
        # A rough timing leaves a short list, which is then timed in turns.
        rough = {
            k: methods[k].time(n, 256, 2).seconds for k, n in enumerate(steps) if n < 100 * steps[0]
        }
        rough |= {k: methods[k].time(steps[k], 2**14, 2).seconds for k in rough if steps[k] < 64}
        short = {0, *sorted(rough, key=rough.get)[:3]}
        turns = [
            {k: methods[k].time(steps[k], paths_for(steps[k]), 1).seconds for k in short}
            for _ in range(4)
        ]
        times = {k: min(turn[k] for turn in turns) for k in short}
        best = min(times, key=times.get)
        labels = (methods[k].label(steps[k]) for k in (0, best))
        yield [name, f"{target:.0e}", *labels, duration(times[0]), f"{times[0] / times[best]:.2f}"]


with one_core():
    rows = [row for name in EQUATIONS for row in rows_of(name)]
header = ["equation", "error", "defaults", "best found", "defaults, per path", "defaults / best"]
publish("defaults", table(header, rows))
