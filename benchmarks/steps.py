"""The cost of a step, of a first result and of a call, beside Numba, sdeint and diffrax."""

import tracemalloc

import numpy as np
import sdeint

import kst
from benchmarks import with_numba
from benchmarks.tools import (
    duration,
    in_new_process,
    one_core,
    publish,
    seconds,
    table,
    times_faster,
)
from tests.standard import EQUATIONS

PATHS, STEPS = 4096, 1024
EQUATION = """
import numpy as xp
drift = lambda y, t: -5 * y
diffusion = lambda y, t: xp.array([[0.5 * xp.sin(y[0]), y[1]], [y[1], 0.5 * xp.cos(y[0])]])
"""
KST = (
    EQUATION
    + """
import time, warnings, kst
warnings.simplefilter("ignore")
start = time.perf_counter()
sde = kst.SDE(drift, diffusion)
kst.solve(sde, [1, 1.5], [0, 1], dt=1 / 64, paths=16, scheme="taylor-2.5", q={q!r})
print(time.perf_counter() - start)
"""
)
DIFFRAX = (
    EQUATION
    + """
import jax, diffrax as dx, jax.numpy as xp
jax.config.update("jax_enable_x64", True)
def end(key):
    path = dx.UnsafeBrownianPath((2,), key, dx.SpaceTimeLevyArea)
    noise = dx.ControlTerm(lambda t, y, _: diffusion(y, t), path)
    terms = dx.ODETerm(lambda t, y, _: drift(y, t)), noise
    y0, mode = xp.array([1, 1.5]), dx.ForwardMode()
    return dx.diffeqsolve(dx.MultiTerm(*terms), dx.SPaRK(), 0, 1, 1 / 64, y0, adjoint=mode).ys
jax.jit(jax.vmap(end))(jax.random.split(jax.random.key(0), 16)).block_until_ready()
"""
)


def ours(name, paths=PATHS, steps=STEPS, workers=1, **options):
    sde, y0 = EQUATIONS[name].sde(), EQUATIONS[name].y0
    return lambda: kst.solve(
        sde, y0, [0, 1], dt=1 / steps, paths=paths, seed=1, workers=workers, **options
    )


def beside_numba(name, scheme, paths=PATHS, steps=STEPS, workers=1):
    pair = seconds(
        ours(name, paths, steps, workers, scheme=scheme),
        with_numba.euler(name, paths, steps),
        repeats=7,
    )
    a, b = (x / (paths * steps) for x in pair)
    task = f"{scheme} on {name}, {paths:,} × {steps:,} steps" + ", two cores" * (workers > 1)
    return [task, duration(a), "Numba Euler", duration(b), times_faster(a, b)]


def beside_sdeint():
    sde, times = EQUATIONS["two_noise"].sde(), np.linspace(0, 1, 2001)
    a, b = seconds(
        ours("two_noise", steps=64, scheme="taylor-2.5", q=8),
        lambda: sdeint.itoSRI2(sde.drift, sde.diffusion, np.array([1, 1.5]), times),
    )
    a, b = a / (PATHS * 64), b / 2000
    return [
        "taylor-2.5, q = 8, on two_noise",
        duration(a),
        "sdeint itoSRI2",
        duration(b),
        times_faster(a, b),
    ]


def peak_memory(steps):
    call = ours("two_noise", steps=steps, scheme="euler")
    call()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.2f} MB"


with one_core():
    per_step = [
        beside_numba("double_well", "euler"),
        beside_numba("two_noise", "euler"),
        beside_numba("double_well", "taylor-2.5"),
        beside_numba("double_well", "euler", 1, 4_000_000),
        beside_numba("two_noise", "euler", 1, 4_000_000),
        beside_sdeint(),
    ]
    first = [min(in_new_process(KST.format(q=q))[0] for _ in range(3)) for q in ("auto", 8)]
    whole = seconds(
        lambda: in_new_process(KST.format(q="auto")), lambda: in_new_process(DIFFRAX), repeats=3
    )
    small = seconds(ours("two_noise", paths=10, steps=16), repeats=300)
per_step[5:5] = [
    beside_numba(name, "euler", 1, 4_000_000, 2) for name in ("double_well", "two_noise")
]
threads = seconds(
    *(ours("two_noise", 16 * PATHS, scheme="euler", workers=k) for k in (2, 1)), repeats=9
)
others = [
    ["First result of taylor-2.5 on two_noise, with compilation", duration(first[0])],
    ["The same with q = 8", duration(first[1])],
    ["The same from a new process, with imports", duration(whole[0])],
    ["diffrax from a new process", f"{duration(whole[1])} ({times_faster(*whole)} ours)"],
    ["A repeated small solve: 10 paths, 16 steps, defaults", duration(small)],
    ["Two threads against one", times_faster(*threads)],
    ["Peak memory, 4,096 paths of 100 steps", peak_memory(100)],
    ["Peak memory, 4,096 paths of 10,000 steps", peak_memory(10_000)],
]
publish(
    "steps",
    table(
        ["task", "per step", "peer", "per step", "kst is faster by"],
        per_step,
    ),
    table(["measure", "result"], others),
    peers=["numba", "sdeint", "diffrax"],
)
