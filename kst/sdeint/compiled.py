"""Hand a run to the compiled backend, when that is safe and will pay."""

import logging
from functools import lru_cache

import numpy as np

from kst import budgets
from kst.backends.compiled.driver import Driver
from kst.backends.compiled.loop import FusedLoop
from kst.backends.compiled.tuning import Tuning
from kst.backends.compiled.window import Window
from kst.engine.graph import Graph, TraceError
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.trace import Arguments, nearby, trace
from kst.equation.code import ModelCode, numbers_buffer
from kst.equation.structure import Structure
from kst.job.outputs import Outputs
from kst.noise.grid import Grid
from kst.sdeint.given import Given, GivenNoise, GivenSource
from kst.sdeint.problem import Problem
from kst.sdeint.schemes import ROESSLER, SdeintScheme
from kst.step.transition import Transition
from kst.types import Array, Buffers, Reals

log = logging.getLogger("kst.sdeint")


def run(scheme: SdeintScheme, problem: Problem, y: Array, dW: Reals, I: Reals | None) -> int:
    """Fill the rows of `y` for as long as compiled code can, and return the number of steps done.

    It stops short of an exception or a number that is not finite: Python then meets the same.
    """
    steps = len(y) - 1
    calls = steps * scheme.calls_per_step(problem.m)
    try:
        if calls < budgets.DROP_IN_LEAST_CALLS:
            raise TraceError("the run is too short to repay compiling")
        _check_numbers(y, np.asarray(problem.tspan), dW, I)
        earned = budgets.DROP_IN_FREE_OPERATIONS + calls // budgets.DROP_IN_CALLS_PER_OPERATION
        budget = min(earned, budgets.DROP_IN_OPERATIONS)
        code, buffers = _trace_functions(problem, budget)
        loop = _loop(scheme, code, 2 ** budget.bit_length())  # similar runs share machine code
    except TraceError as error:
        log.info("Running in Python: %s.", error)
        return 0

    grid = Grid(np.asarray(problem.tspan))
    if scheme.takes_mean_step:
        grid.lengths[:] = problem.mean_step
    out = Outputs(
        loop.transition.slots(code), {"y": y[None], "status": np.zeros(1)}, np.zeros(1, np.int64)
    )
    tuning = Tuning.of(loop, 1, steps)._replace(optimise=True)
    driver = Driver(loop, tuning, grid, GivenSource(grid.times, dW, I))
    driver.run(out, y[0], np.zeros(1, np.int64), buffers)
    done = int(out.steps_taken[0]) - bool(out.status[0])
    log.info("Compiled code took %d of %d steps.", done, steps)
    return done


def _check_numbers(y: Array, times: Reals, dW: Reals, I: Reals | None) -> None:
    noises = [dW] if I is None else [dW, I]
    shapes = [(len(dW), dW.shape[1], dW.shape[1])[: k + 2] for k in range(len(noises))]
    if y.dtype not in (np.float64, np.complex128) or times.dtype not in (np.float64, np.int64):
        raise TraceError("the state or the times are not in double precision")
    times = times.astype(float, copy=False)
    found: list[object] = [(type(x), x.dtype, x.shape) for x in noises]
    if found != [(np.ndarray, np.float64, shape) for shape in shapes]:
        raise TraceError("the noise is not an array of float64")
    if not (dW.size and np.isfinite(y[0]).all() and (times[1:] > times[:-1]).all()):
        raise TraceError("there is no noise, the start is not finite, or the times do not increase")
    if not set(np.geterr().values()) <= {"ignore", "warn"}:
        raise TraceError("np.seterr asks to be told of floating-point errors")


def _trace_functions(problem: Problem, budget: int) -> tuple[ModelCode, Buffers]:
    y0, tspan, is_complex = problem.y0, problem.tspan, np.iscomplexobj(problem.y0)
    samples: list[Arguments] = [{0: y0, 1: tspan[0]}, {0: nearby(y0), 1: tspan[len(tspan) // 3]}]
    drift, diffusion = (trace(f, samples, limit=budget) for f in (problem.f, problem.matrix))
    results = drift.program.result, diffusion.program.result
    if not is_complex and any(result.is_complex for result in results):
        raise TraceError("a function is complex, but y0 is real")
    if [result.shape for result in results] != [y0.shape, (len(y0), problem.m)]:
        raise TraceError("a function returns an unusual shape")
    programs = ("drift", drift.program), ("diffusion", diffusion.program)
    code = ModelCode(len(y0), problem.m, is_complex, SdeintScheme.calculus, False, programs)
    return code, {
        numbers_buffer("drift"): drift.numbers,
        numbers_buffer("diffusion"): diffusion.numbers,
    }


@lru_cache(32)
def _loop(scheme: SdeintScheme, code: ModelCode, budget: int) -> FusedLoop:
    def noise(window: Window, dt: float) -> GivenNoise:
        def read(stream: Given, *shape: int) -> Array:
            layout = Layout(shape)
            window.reserve(stream, layout.size)
            return layout.symbols([window.read(stream, slot) for slot in range(layout.size)])

        doubles = read(Given.DOUBLE_INTEGRALS, code.m, code.m) if scheme is ROESSLER else None
        return GivenNoise(read(Given.INCREMENTS, code.m), doubles, read(Given.END, 1)[0])

    graph = Graph(budget)
    graph.check_room(code.n * (1 + code.m) * scheme.calls_per_step(code.m) // 8)
    with graph.exactly():  # to round as sdeint does
        at_its_own_times = Structure(code, steady=frozenset({"drift", "diffusion"}))
        return FusedLoop(graph, at_its_own_times, Transition(scheme), noise, False)
