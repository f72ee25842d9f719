"""Every real model: the call with a tolerance, beside a peer that is told its best step."""

import sys
import warnings
from functools import partial

import numpy as np

import kst
from benchmarks import large_peers, small_peers
from benchmarks.means import allowed_deviation, told
from benchmarks.search import errors_down_to, steps_for
from benchmarks.tools import (
    duration,
    headline,
    in_new_process,
    one_core,
    publish,
    seconds,
    table,
    times_faster,
)
from kst.tasks.paths import search
from tests import models

warnings.simplefilter("ignore", kst.AccuracyWarning)
ERROR, RTOL, START = 1e-3, 1e-2, models.particles().y0
# The mean, and the fewest steps with which the peers' scheme keeps all paths
MEANS = {
    "heston_at_zero": ("the call", lambda y, t: max(y[0] - 100, 0), 160),
    "epidemic": ("the recovered", lambda y, t: y[2], 200),
    "hodgkin_huxley": ("the voltage", lambda y, t: y[0], 4000),
    "spin": ("m_z", lambda m, t: m[2], 400),
    "particles": ("the squared displacement", lambda x, t: ((x - START) ** 2).mean(), 100),
    "dimerisation": ("the variance", lambda x, t: (x[0] - 387.1) ** 2, 16_000),
}
ALSO_IN_DIFFRAX = {
    **dict.fromkeys(["cir", "gene", "basket", "lorenz96", "cavity", "slow_and_fast"], "SlowRK"),
    **dict.fromkeys(["heston", "sabr"], "GeneralShARK"),
}
FIRST_RESULT = """
import time, warnings
from tests import models
warnings.simplefilter("ignore")
model, start = models.{}(), time.perf_counter()
model.solve(paths=8, workers=1)
print(time.perf_counter() - start)
"""


def many(model, numbers):
    """The paths that hold about so many numbers."""
    return max(numbers // np.size(model.y0) // 8 * 8, 8)


def steps_of_the_loops(name, model):
    """The time of one step of one path, in NumPy and in Numba."""
    peers = small_peers if hasattr(small_peers, name) else large_peers
    brief, paths = model._replace(dt=model.dt / 128, end=model.dt / 4), many(model, 2**15)
    times = seconds(*peers.loops(name, brief, paths), repeats=3)
    return {label: x / 32 / paths for label, x in zip(["NumPy", "Numba"], times, strict=True)}


def step_of_diffrax(peer, solver):
    paths = many(peer.model, 2**14)
    return seconds(peer.seeded(solver, paths, 32), repeats=4) / 32 / paths


def errors_of(model, steps, **method):
    paths, dt = min(many(model, 2**10), 256), model.end / np.array(steps)
    study = kst.convergence(
        model.sde, model.y0, [0, model.end], dt=dt, paths=paths, seed=1, **method
    )
    return {k: x for k, x in zip(steps, study.error.values, strict=True) if np.isfinite(x)}


def fewest_steps(model, target, first, **method):
    """Past 1,024 steps, or 4 times the first, it follows the slope."""
    errors, last = {}, max(1024, 4 * first)
    while first < last and min(errors.values(), default=np.inf) > target:
        first = min(first, last // 4)
        errors = errors | errors_of(model, [first, 2 * first, 4 * first], **method)
        first = 8 * first
    return steps_for(target, dict(sorted(errors.items())))


def diffrax_offers(name, target, ours, first, euler_steps):
    from benchmarks.diffrax_models import Peer  # JAX counts the cores when it is imported

    peer, best = Peer(getattr(models, name)), ALSO_IN_DIFFRAX.get(name, "ShARK")
    yield "diffrax Euler", euler_steps, step_of_diffrax(peer, "Euler")
    is_small = np.size(peer.y0) < 1000
    pieces = 2 ** int(np.log2(max(16 * ours, 4096 * is_small, 32 * first)) + 0.999)
    paths = int(np.clip(min(2**23 / np.prod(peer.noises), 2**25 / peer.y0.size) / pieces, 1, 128))
    runs = {solver: peer.on_given_paths(solver, paths, pieces) for solver in (best, "Heun")}
    truth = runs[best](pieces)
    for solver, run in runs.items():

        def error(steps, run=run):
            return float(np.sqrt((abs(run(steps) - truth) ** 2).sum() / paths))

        steps = steps_for(target, errors_down_to(target, error, first, pieces // 8))
        yield f"diffrax {solver}", steps, step_of_diffrax(peer, solver)


def race_on_paths(name, model):
    first = {"slow_and_fast": 1024, "allen_cahn": 64, "hopf_brain": 32}.get(name, 2)
    first = {"lorenz96": 32, "cavity": 64}.get(name, first)
    ends = model.solve(paths=many(model, 2**10), dt=min(model.dt, model.end / 2 / first)).y[:, -1]
    target = ERROR * float(np.sqrt((abs(ends) ** 2).sum() / len(ends)))
    size = np.size(model.y0)
    paths = 10_000 if size <= 32 else 1_000
    run = partial(model.solve, dt=None, atol=target / size**0.5, workers=1, progress=False)
    found = run(paths=2)
    assert found.backend == "compiled"

    def whole_call():
        search._verdicts.clear()  # or it would remember its choice
        run(paths=paths)

    euler_steps = fewest_steps(model, target, max(first, 16), scheme="euler")
    offers = [(label, euler_steps, x) for label, x in steps_of_the_loops(name, model).items()]
    if name != "local_volatility":  # JAX has no spline surface
        offers += diffrax_offers(name, target, steps_of(found), first, euler_steps)
    ours = seconds(whole_call, repeats=2)
    return f"{paths:,} paths", found, ours, [(label, n, paths * n * x) for label, n, x in offers]


def steps_of(result):
    return round(np.ptp(result.time.values) / result.attrs["dt"])


def least_work(model, of, scheme, first, paths):
    """The best steps, and the sampling error that they leave room for, in tolerances.

    The gap between two runs on one path gives the bias. The peer has the benefit of the doubt.
    """
    noises = model.solve(paths=1, scheme="euler", dt=model.end / 2**15, save_noise=True).W.shape[-1]
    path = kst.BrownianPath(np.linspace(0, model.end, 2 * first + 1), noises, paths=paths, seed=1)
    options = {"brownian": path, "seed": None, "observe": {"of": of}, "save_state": False}
    coarse, fine = (
        model.solve(scheme=scheme, dt=model.end / n, **options).of[:, -1]
        for n in (first, 2 * first)
    )
    gaps = (coarse - fine) / (RTOL * fine.mean())
    bias = 2 * max(float(abs(gaps.mean()) - 0.5 * gaps.std() / paths**0.5), 0)
    steps, _ = told(lambda n: bias * first / n, lambda n, x: n / x**2, first)
    return int(steps), allowed_deviation(bias * first / steps)


def race_on_a_mean(name, model):
    from benchmarks.diffrax_models import Peer

    label, of, first = MEANS[name]
    run = partial(kst.expect, model.sde, model.y0, [0, model.end], of, workers=1, progress=False)
    found = run(rtol=RTOL, seed=0)
    ours = np.median([seconds(partial(run, rtol=RTOL, seed=k), repeats=1) for k in (1, 2, 3)])

    theirs, each = "heun" if name == "spin" else "euler", steps_of_the_loops(name, model)
    each[f"diffrax {theirs.title()}"] = step_of_diffrax(Peer(getattr(models, name)), theirs.title())
    paths = min(2 ** int(np.log2(2 / (first * min(each.values())))), 2**17)
    steps, deviation = least_work(model, of, theirs, first, paths)
    spread = run(scheme=theirs, sampling="random", dt=model.end / (2 * first), paths=8192, seed=1)
    noise = spread.standard_error[-1] / (RTOL * spread.value[-1] * deviation)
    offers = [(peer, steps, steps * 8192 * noise.item() ** 2 * x) for peer, x in each.items()]
    return label, found, ours, offers


def row(make):
    name = make.__name__
    race = race_on_a_mean if name in MEANS else race_on_paths
    what, found, ours, offers = race(name, make())
    peer, their_steps, theirs = min(offers, key=lambda offer: offer[2])
    [first] = in_new_process(FIRST_RESULT.format(name))
    cells = [f"`{name}`", what, f"{found.scheme}, {steps_of(found):,}", duration(first)]
    cells += [duration(ours), f"{peer}, {their_steps:,}", f"**{times_faster(ours, theirs)}**"]
    print(cells, [(label, n, duration(x)) for label, n, x in offers], flush=True)
    return cells, theirs / ours


if __name__ == "__main__":
    chosen = [make for make in models.ALL if make.__name__ in sys.argv[1:] or not sys.argv[1:]]
    with one_core():
        rows, gains = zip(*map(row, chosen), strict=True)
    mean = ["geometric mean", *[""] * 5, f"**{np.exp(np.log(gains).mean()):.1f}×**"]
    header = "model; job; kst chose, steps; first result; the call; best peer, steps; faster by"
    if not sys.argv[1:]:
        publish("models", table(header.split("; "), [*rows, mean]), peers=["numba", "diffrax"])
        headline("Twenty real models", gains)
