"""What a search adds to a mean, two whole jobs beside a specialist's way, and first calls."""

from functools import partial

import numba
import numpy as np

import kst
from benchmarks.events import RANDOM, qe_step
from benchmarks.means import allowed_deviation, ours, told
from benchmarks.tools import (
    duration,
    in_new_process,
    one_core,
    publish,
    seconds,
    table,
    times_faster,
)
from tests import known_means as known
from tests import models

QUIETLY = {"workers": 1, "progress": False}
EXPIRIES, STRIKES = np.linspace(0.25, 2, 8), np.linspace(80, 120, 21)
FIRST_CALL = """
import contextlib, io, tempfile, time
from kst.cli.main import main
from tests import known_means, models
with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
    start = time.perf_counter()
    {}
    spent = time.perf_counter() - start
print(spent)
"""
FIRST_CALLS = {
    "`solve` of `gene` with `rtol=1e-3`": "models.gene().solve(dt=None, rtol=1e-3, paths=100)",
    "The same of `heston`": "models.heston().solve(dt=None, rtol=1e-3, paths=100)",
    "`expect` of `heston` with `rtol=1e-2`": "known_means.heston().expect(rtol=1e-2, seed=1)",
    "`kst compare`": "main(['compare', '--out', folder + '/race.png'])",
}


def search_over_run(make, rtol=1e-3):
    problem, ratios = make(), []
    for seed in range(5):
        search = partial(problem.expect, rtol=rtol, seed=seed, **QUIETLY)
        found = {name: search().attrs[name] for name in ("scheme", "dt", "paths")}
        run = partial(problem.expect, **found, sampling="sobol", seed=seed, **QUIETLY)
        ratios.append(np.divide(*seconds(search, run, repeats=2)))
    return [f"`{make.__name__}`", duration(ours(problem, rtol, 5)), f"{np.median(ratios):.1f}"]


def whole_job(label, call, exact, atol, peer, theirs):
    call(atol=10 * atol, seed=0)
    found = []
    time = np.median(
        [seconds(lambda k=k: found.append(call(atol=atol, seed=k)), repeats=1) for k in (1, 2, 3)]
    )
    worst = max(np.abs(x.value.values[1:] - exact).max() for x in found) / atol
    return [
        label,
        duration(time),
        f"{worst:.2f}",
        peer,
        duration(theirs),
        times_faster(time, theirs),
    ]


def decision(atol=1e-3, paths=2**18):
    problem = known.decision()
    plain = partial(
        kst.solve, problem.sde, 0.0, [0, 4], scheme="euler", **problem.options, **QUIETLY
    )
    times = plain(dt=1 / 16, paths=4 * paths, seed=1).stop_time.fillna(4)
    bias, spread = 64 * (times.mean().item() - problem.exact[0]) / atol, times.std().item() / atol
    steps, _ = told(lambda n: bias / n, lambda n, deviation: n / deviation**2)
    each = seconds(partial(plain, dt=4 / steps, paths=paths), repeats=2) / paths
    theirs = each * (spread / allowed_deviation(bias / steps)) ** 2
    label, peer = "`decision`: the choice and the mean time, to 0.001", f"`solve`, {steps:,} steps"
    return whole_job(label, partial(problem.expect, **QUIETLY), problem.exact, atol, peer, theirs)


@numba.njit(fastmath=True)
def surface_by_qe(paths, random):
    """The means, and the largest deviation of one path."""
    sums, squares = np.zeros((8, 21)), 0.0
    for _ in range(paths):
        x, v = np.log(100), 0.04
        for expiry in range(8):
            for _ in range(2):
                x, v = qe_step(x, v, 1 / 8, 2.0, 0.09, 0.4, -0.3, random)
            S = np.exp(x)
            for k in range(21):
                sums[expiry, k] += max(S - STRIKES[k], 0.0)
        squares += max(S - STRIKES[0], 0.0) ** 2
    return sums / paths, np.sqrt(squares / paths - (sums[-1, 0] / paths) ** 2)


def surface(atol=0.01, paths=2**19):
    def calls(y, t):
        return np.maximum(y[0] - STRIKES, 0)

    exact = known.heston_calls(2.0, 0.09, 0.4, -0.3, 0.04, EXPIRIES, STRIKES)
    means, spread = surface_by_qe(paths, RANDOM)
    assert np.abs(means - exact).max() < 0.3
    each = seconds(partial(surface_by_qe, paths, RANDOM), repeats=3) / paths
    theirs = each * (spread / atol / allowed_deviation(0)) ** 2
    call = partial(kst.expect, *models.heston()[:2], [0, *EXPIRIES], calls, **QUIETLY)
    label = "`heston`: 21 strikes by 8 times, to a basis point"
    return whole_job(label, call, exact, atol, "QE in Numba", theirs)


if __name__ == "__main__":
    with one_core():
        searches = [search_over_run(x) for x in known.SEVEN]
        jobs = [decision(), surface()]
        firsts = [
            [label, duration(*in_new_process(FIRST_CALL.format(code)))]
            for label, code in FIRST_CALLS.items()
        ]
    header = "job; kst; its worst error, in tolerances; peer; its time; kst is faster by"
    publish(
        "calls",
        table(["mean to 0.1%", "with the search", "over the told call"], searches),
        table(header.split("; "), jobs),
        table(["first call", "time"], firsts),
        peers=["numba"],
    )
