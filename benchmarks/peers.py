"""The time to reach an error, beside diffrax and sdeint, all on one core."""

import numpy as np
import sdeint
from matplotlib.figure import Figure

import kst
from benchmarks.search import Method, SeededTrial, errors_down_to, steps_for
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
from kst.api.arguments import job_of
from kst.choosing.default import choose
from kst.noise.grid import Grid
from kst.noise.normals import draw
from tests.standard import EQUATIONS, Trial

PATHS, TIMED_STEPS = 4096, 128
TARGETS = {
    "double_well": 1e-6,
    "scalar": 1e-5,
    "two_noise": 1e-3,
    "mild": 1e-3,
    "tanh": 1e-5,
    "additive2": 1e-5,
}
SEEDED = []
FIRST_RESULT = """
import time
from tests.standard import EQUATIONS, kst
equation, start = EQUATIONS[{name!r}], time.perf_counter()
kst.solve(equation.sde(), equation.y0, [0, 1], dt=1 / {steps}, paths=16, **{options!r})
print(time.perf_counter() - start)
"""


class Diffrax:
    def __init__(self, trial, solver, target):
        from benchmarks import with_diffrax  # JAX counts the cores when it is imported

        self.name, self.run = solver, with_diffrax.seeded(trial.equation, solver, PATHS)
        self.compiling = seconds(lambda: self.run(1), repeats=1)
        self.errors = errors_down_to(target, with_diffrax.errors(trial, solver), 8, 2**12)
        self.steps, self.per_step = steps_for(target, self.errors), self.time_a_step()

    def time_a_step(self):
        return seconds(lambda: self.run(TIMED_STEPS), repeats=1) / (TIMED_STEPS * PATHS)


def solvers_for(name):
    special = {"double_well": "ShARK", "additive2": "ShARK", "scalar": "SlowRK", "tanh": "SlowRK"}
    return ["Euler", "Heun", "GeneralShARK", "SPaRK", *([special[name]] if name in special else [])]


def with_sdeint(trial, target):
    """srk-1.0 is sdeint's scheme, and ten modes are as good as its five harmonics."""
    sde, y0, times = trial.equation.sde(), np.array(trial.equation.y0), np.linspace(0, 1, 1001)
    per_step = seconds(lambda: sdeint.itoint(sde.drift, sde.diffusion, y0, times)) / 1000
    return errors_down_to(target, Method(trial, scheme="srk-1.0", q=10).error, 8, 512), per_step


def our_methods(name, trial):
    tuned = [
        {"scheme": "taylor-3.0"},
        {"scheme": "taylor-2.5", "q": 2},
        {"scheme": "taylor-3.0", "q": 3},
        {"scheme": "taylor-3.0", "q": {(0, 0): 0, (0, 0, 0): 0, (0, 1): 4, (1, 0): 4}},
    ]
    if name in ("two_noise", "mild"):
        cuts = [{(0, 0): q, (0, 0, 0): 3} for q in (32, 48)]
        tuned = [
            {"scheme": scheme, "q": q} for scheme in ("taylor-2.0", "taylor-2.5") for q in cuts
        ]
    return [Method(trial, **options) for options in [{}, *tuned]]


def share_of_normals(method, steps, per_path):
    equation = method.trial.equation
    job = job_of(equation.sde(), equation.y0, Grid([0, 1], 1 / steps), paths=2, **method.options)
    count = choose(job).schedule.window.numbers_per_step
    each = seconds(lambda: draw(1, 0, np.arange(64), range(16), 32), repeats=200) / 2**15
    return [count, duration(each), f"{min(count * steps * each / per_path, 1):.0%}"]


def seeded_races(name, peer):
    trial = SeededTrial(EQUATIONS[name], 2 ** np.arange(4, 11))
    cuts = [{(0, 0): q, (0, 0, 0): min(q // 4, 4), (0, 1): 2, (1, 0): 2} for q in (4, 8, 16, 32)]
    methods = [Method(trial), *(Method(trial, scheme="taylor-2.0", q=q) for q in cuts)]
    errors = [errors_down_to(1e-4, method.error, 16, 1024) for method in methods]
    for target in 1e-3, 1e-4:
        points = [x.time(steps_for(target, e), PATHS) for x, e in zip(methods, errors, strict=True)]
        k, steps = np.argmin([point.seconds for point in points]), steps_for(target, peer.errors)
        theirs, ours = steps * min(peer.per_step, peer.time_a_step()), points[k].seconds
        SEEDED.append([
            name, f"{target:.0e}", methods[k].label(points[k].steps), duration(ours),
            f"{peer.name}, {steps:,} steps", f"**{times_faster(ours, theirs)}**",
            times_faster(points[0].seconds, theirs),
        ])  # fmt: skip


def adaptive_race(name, atol=1e-3):
    from benchmarks import with_diffrax

    equation, trial = EQUATIONS[name], SeededTrial(EQUATIONS[name], 2 ** np.arange(2, 9))
    run, error, paths = with_diffrax.adaptive(equation, atol)
    method = Method(trial)
    ours = method.time(steps_for(error, errors_down_to(error, method.error, 4, 256)), 4 * PATHS)
    found = kst.solve(equation.sde(), equation.y0, [0, 1], atol=atol)
    steps = round(1 / found.attrs["dt"])
    own = SeededTrial(equation, [steps]).error(steps, scheme=found.scheme, q=found.attrs["q"])
    scale = atol * len(equation.y0) ** 0.5  # the tolerance is for each state
    faster = times_faster(ours.seconds, seconds(run, repeats=3) / paths)
    return [name, f"{own / scale:.2f}", f"{error / scale:.2f}", faster]


def race(name, target, ax):
    trial = Trial(name, paths=256, pieces=2**16)
    methods = our_methods(name, trial)
    errors = [errors_down_to(target, method.error, 8, 1024) for method in methods]
    steps = [steps_for(target, each) for each in errors]
    peers = [Diffrax(trial, solver, target) for solver in solvers_for(name)]
    leaders, times = sorted(peers, key=lambda peer: peer.steps * peer.per_step)[:2], np.inf
    for _ in range(5):  # in turns, so that a busy spell hits all alike
        turn = [
            method.time(n, PATHS, repeats=2).seconds
            for method, n in zip(methods, steps, strict=True)
        ]
        times = np.minimum(times, turn)
        for peer in leaders:
            peer.per_step = min(peer.per_step, peer.time_a_step())
    k, peer = times.argmin(), min(leaders, key=lambda peer: peer.steps * peer.per_step)
    theirs, (slow_errors, slow_step) = peer.steps * peer.per_step, with_sdeint(trial, target)

    if name in ("two_noise", "mild"):
        seeded_races(name, peer)

    ours = [methods[k].time(n, PATHS).seconds for n in errors[k]]
    ax.loglog(ours, errors[k].values(), "o-", label=f"kst {methods[k].solve(steps[k], 2).scheme}")
    for each in peers:
        ax.loglog(
            np.multiply([*each.errors], each.per_step), each.errors.values(), ".--", label=each.name
        )
    ax.loglog(np.multiply([*slow_errors], slow_step), slow_errors.values(), ".:k", label="sdeint")
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    ax.axhline(target, color="0.8", zorder=0)
    ax.set(title=name, xlabel="seconds per path", ylabel="root-mean-square error")
    ax.legend(
        fontsize="x-small", frameon=False, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.2)
    )

    (first,) = in_new_process(
        FIRST_RESULT.format(name=name, steps=steps[k], options=methods[k].options)
    )
    result = [
        name, f"{target:.0e}", methods[k].label(steps[k]), duration(times[k]),
        f"{peer.name}, {peer.steps:,} steps", duration(theirs),
        f"**{times_faster(times[k], theirs)}**",
        times_faster(times[0], theirs), duration(steps_for(target, slow_errors) * slow_step),
    ]  # fmt: skip
    return result, [
        name,
        duration(first),
        duration(peer.compiling),
        *share_of_normals(methods[k], steps[k], times[k]),
    ]


figure = Figure((12, 8), layout="constrained")
with one_core():
    races = [
        race(*entry, ax)
        for entry, ax in zip(TARGETS.items(), figure.subplots(2, 3).flat, strict=True)
    ]
    adaptive = list(map(adaptive_race, ["scalar", "double_well", "additive2", "mild"]))
figure.savefig(IMAGES / "peers.png", dpi=100)
results, details = zip(*races, strict=True)
header = "equation, error, kst, per path, diffrax, per path, faster by, with defaults, sdeint"
detail = "equation, kst compiles, diffrax compiles, normals a step, each, share of time"
publish(
    "peers",
    table(header.split(", "), results),
    table("seeded, error, kst, per path, diffrax, faster by, with defaults".split(", "), SEEDED),
    table(
        [
            "`atol=1e-3`",
            "kst's error over it",
            "adaptive diffrax's",
            "at that error, kst is faster by",
        ],
        adaptive,
    ),
    table(detail.split(", "), details),
    peers=["diffrax", "jax", "sdeint"],
)
