"""The time to reach an error, beside diffrax and sdeint, all on one core."""

import numpy as np
import sdeint
from matplotlib.figure import Figure

from benchmarks.search import PATHS, at_error, curve, kst_call, kst_curve, trial
from benchmarks.tools import (
    IMAGES,
    duration,
    in_new_process,
    one_core,
    publish,
    seconds,
    table,
    times_faster,
)
from kst.noise.grid import Grid
from kst.noise.normals import Stream, draw
from kst.run.choice import choose
from kst.run.job import prepare

TARGETS = {
    "double_well": 1e-6,
    "scalar": 1e-5,
    "two_noise": 1e-3,
    "mild": 1e-3,
    "tanh": 1e-5,
    "additive2": 1e-5,
}
FIRST_RESULT = """
import time
from tests.standard import EQUATIONS, kst
equation = EQUATIONS[{name!r}]
begun = time.perf_counter()
kst.solve(equation.sde(), equation.y0, [0, 1], dt=1 / {steps}, paths=16, **{options!r})
print(time.perf_counter() - begun)
"""


def diffrax_curves(name):
    from benchmarks import with_diffrax

    curves, compiling = {}, {}
    for solver in with_diffrax.SOLVERS[name]:
        run = with_diffrax.seeded(trial(name).equation, solver, PATHS)
        compiling[solver] = seconds(lambda run=run: run(1), repeats=1)
        per_step = seconds(lambda run=run: run(128), repeats=3) / (128 * PATHS)
        error_at = with_diffrax.errors(trial(name), solver)
        curves[solver] = curve(
            error_at, lambda steps, each=per_step: each * steps, TARGETS[name], 8, 2**13
        )
    return curves, compiling


def sdeint_curve(name):
    sde, y0 = trial(name).equation.sde(), np.array(trial(name).equation.y0)
    per_step = (
        seconds(lambda: sdeint.itoint(sde.drift, sde.diffusion, y0, np.linspace(0, 1, 1001))) / 1000
    )

    def error_at(steps):  # srk-1.0 is sdeint's scheme, and ten modes are its five harmonics
        return trial(name).error(steps, scheme="srk-1.0", q=min(10, 2**13 // steps))

    return curve(error_at, lambda steps: per_step * steps, TARGETS[name], 8, 2**9)


def kst_methods(name):
    if name in ("two_noise", "mild"):
        tuned = [
            {"scheme": f"taylor-{order}", "q": {(0, 0): q}}
            for order in (2.0, 2.5)
            for q in (32, 128)
        ]
    else:
        tuned = [{"scheme": "taylor-3.0"}]
    return [{}, *tuned]


def normals_in_a_step(name, steps, options):
    equation = trial(name).equation
    return choose(
        prepare(equation.sde(), equation.y0, Grid([0, 1], 1 / steps), paths=2, **options)
    ).backend.slots


def main():
    figure, rows, details = Figure((11, 6.5), layout="constrained"), [], []
    numbers = 2**15
    per_normal = (
        seconds(lambda: draw(1, Stream.MODES, np.arange(64), range(16), 32), repeats=200) / numbers
    )
    for ax, (name, target) in zip(figure.subplots(2, 3).flat, TARGETS.items(), strict=True):
        methods = kst_methods(name)
        ours = [kst_curve(name, target, 8, **options) for options in methods]
        theirs, compiling = diffrax_curves(name)
        slowest = sdeint_curve(name)
        k = min(range(len(ours)), key=lambda k: at_error(ours[k], target).seconds)
        solver = min(theirs, key=lambda solver: at_error(theirs[solver], target).seconds)
        best, peer = at_error(ours[k], target), at_error(theirs[solver], target)
        result = kst_call(name, best.steps, 2, **methods[k])()
        method = result.scheme + (f", q = {methods[k]['q'][0, 0]}" if "q" in methods[k] else "")
        rows.append([
            name, f"{target:.0e}", f"{method}, {best.steps} steps", duration(best.seconds),
            f"{solver}, {peer.steps:,} steps", duration(peer.seconds),
            f"**{times_faster(best.seconds, peer.seconds)}**",
            times_faster(at_error(ours[0], target).seconds, peer.seconds),
            times_faster(best.seconds, at_error(slowest, target).seconds),
        ])  # fmt: skip
        (first,) = in_new_process(
            FIRST_RESULT.format(name=name, steps=best.steps, options=methods[k])
        )
        count = normals_in_a_step(name, best.steps, methods[k])
        share = min(count * best.steps * per_normal / best.seconds, 1)
        details.append([name, duration(first), duration(compiling[solver]), count, f"{share:.0%}"])

        lines = {f"kst {result.scheme}": ours[k], **theirs, "sdeint itoint": slowest}
        for label, points in lines.items():
            style = (
                "o-" if label.startswith("kst") else ".:" if label.startswith("sdeint") else ".--"
            )
            ax.loglog([p.seconds for p in points], [p.error for p in points], style, label=label)
        ax.axhline(target, color="0.8", zorder=0)
        ax.set(title=name, xlabel="seconds per path", ylabel="root-mean-square error")
        ax.legend(fontsize="x-small", frameon=False)
    figure.savefig(IMAGES / "peers.png", dpi=100)
    header = [
        "equation",
        "error",
        "kst",
        "per path",
        "best of diffrax",
        "per path",
        "kst is faster by",
    ]
    publish(
        "peers",
        table([*header, "with defaults", "than sdeint"], rows),
        table(
            [
                "equation",
                "kst compiles in",
                "diffrax compiles in",
                "normals in a step",
                "share of time",
            ],
            details,
        ),
        f"One normal number takes {duration(per_normal)}.",
        peers=["diffrax", "jax", "sdeint"],
    )


with one_core():
    main()
