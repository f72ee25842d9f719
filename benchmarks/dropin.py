"""The drop-in beside sdeint, with tracing, compilation and random numbers included."""

from functools import partial

import numpy as np
import sdeint

import kst.sdeint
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
from tests.standard import EQUATIONS, untraceable

FIRST_CALL = """
import time, numpy as np, kst.sdeint
from tests.standard import EQUATIONS
sde, y0 = EQUATIONS[{name!r}].sde(), EQUATIONS[{name!r}].y0
start = time.perf_counter()
kst.sdeint.{solver}(sde.drift, sde.diffusion, y0, np.linspace(0, 10, 100_001))
print(time.perf_counter() - start)
"""
TWO_NOISE, Y0 = EQUATIONS["two_noise"].sde(), np.array([1, 1.5])
RANDOM = np.random.default_rng(0)
COUPLING, PACE = RANDOM.random((200, 200)) / 200, RANDOM.normal(size=200)


def row(task, ours, theirs):
    return [task, duration(ours), duration(theirs), times_faster(ours, theirs)]


def both(task, call, repeats=3):
    return row(task, *seconds(lambda: call(kst.sdeint), lambda: call(sdeint), repeats=repeats))


FIRST_GAINS = []


def long_runs(solver, name):
    sde, y0, times = EQUATIONS[name].sde(), EQUATIONS[name].y0, np.linspace(0, 10, 100_001)
    ours, theirs = (
        seconds(
            partial(getattr(module, solver), sde.drift, sde.diffusion, y0, times), repeats=repeats
        )
        for module, repeats in [(kst.sdeint, 4), (sdeint, 2)]
    )
    (first,) = in_new_process(FIRST_CALL.format(name=name, solver=solver))
    task = f"{solver} on {name}, 100,000 steps"
    FIRST_GAINS.append(theirs / first)
    return [row(f"{task}, first call", first, theirs), row(f"{task}, later", ours, theirs)]


def changing_closure(module):
    def decay(rate):
        return lambda y, t: -rate * y

    for rate in np.linspace(1, 5, 1000):
        module.itoint(decay(rate), TWO_NOISE.diffusion, Y0, np.linspace(0, 1, 1001), RANDOM)


def single_steps(module):
    y = Y0
    for k in range(2000):
        y = module.itoint(
            TWO_NOISE.drift, TWO_NOISE.diffusion, y, [k / 1e3, (k + 1) / 1e3], RANDOM
        )[-1]


def with_a_log(module):
    module.itoint(
        untraceable(TWO_NOISE.drift), TWO_NOISE.diffusion, Y0, np.linspace(0, 1, 5001), RANDOM
    )


def network(module):
    def f(phase, t):
        return PACE + (COUPLING * np.sin(phase - phase[:, None])).sum(axis=1)

    module.itoint(f, lambda phase, t: 0.1 * np.eye(200), PACE, np.linspace(0, 1, 51), RANDOM)


with one_core():
    rows = [
        x
        for s in ("itoint", "stratint")
        for name in ("two_noise", "double_well")
        for x in long_runs(s, name)
    ]
    rows += [
        both("1,000 calls of 1,000 steps, with a changing closure", changing_closure, repeats=1),
        both("2,000 calls of one step", single_steps),
        both("An untraceable function, 5,000 steps", with_a_log),
        both("A dense network of 200 oscillators, 50 steps", network),
    ]
publish("dropin", table(["task", "kst.sdeint", "sdeint", "faster by"], rows), peers=["sdeint"])
headline("100,000 steps", FIRST_GAINS)
