"""Hand a run to the compiled backend, when that is safe and will pay."""

import logging
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np

from kst import budgets
from kst.engine.ir.graph import TooLarge, TraceError
from kst.engine.trace import nearby, trace
from kst.engine.tracing.agreement import ALONG_A_RUN, Arguments, call_with, first_mismatch
from kst.engine.tracing.arithmetic import as_diagonal_if_it_is
from kst.engine.tracing.layout import BY_ARRAY, BY_ELEMENT, Form, Layout
from kst.engine.tracing.program import TracedFunction
from kst.model.code import ModelCode, numbers_buffer
from kst.model.structure import Structure, read_structure, with_dependence
from kst.noise.grid import Grid
from kst.runtime.compiled.driver import Driver
from kst.runtime.compiled.schedule import Schedule
from kst.runtime.compiled.tuning import Tuning
from kst.runtime.compiled.window import Window
from kst.runtime.outputs import Outputs
from kst.sdeint.given import Given, GivenNoise, GivenSource
from kst.sdeint.problem import DropInProblem
from kst.sdeint.schemes import ROESSLER, SdeintScheme
from kst.step.transition import Transition
from kst.types import Array, Buffers, Reals, UserFunction

STEPS_PER_CHECK, FEWEST_CHECKS, MOST_CHECKS = 200, 12, 100  # of the traces, after a run

Functions = dict[str, TracedFunction]
log = logging.getLogger("kst.sdeint")


def run(scheme: SdeintScheme, problem: DropInProblem, y: Array, dW: Reals, I: Reals | None) -> int:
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
        code, functions = _trace_functions(problem, budget)
        rounded = 2 ** budget.bit_length()  # so that similar runs share machine code
        schedule = _schedule(scheme, code, rounded)
    except TraceError as error:
        log.info("Running in Python: %s.", error)
        return 0

    grid = Grid(np.asarray(problem.tspan))
    if scheme.takes_mean_step:
        grid.lengths[:] = problem.mean_step
    slots = schedule.transition.slots(code)
    out = Outputs(slots, {"y": y[None], "status": np.zeros(1)}, np.zeros(1, np.int64))
    tuning = Tuning.of(schedule, 1, steps, in_lanes=False)
    driver = Driver(schedule, tuning, grid, GivenSource(grid.times, dW, I))
    driver.run(out, y[:1], np.zeros(1, np.int64), _buffers(functions))
    done = int(out.steps_taken[0]) - bool(out.status[0])
    if not _agrees_along_the_path(problem, functions, y[: done + 1]):
        log.info("Running in Python: a trace differs from its function along the path.")
        return 0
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


def _trace_functions(problem: DropInProblem, budget: int) -> tuple[ModelCode, Functions]:
    if max(len(problem.y0), problem.m) <= budgets.UNROLLED_STATES:
        with suppress(TooLarge):
            return _trace_with(problem, min(budget, budgets.UNROLLED_OPERATIONS), BY_ELEMENT)
    return _trace_with(problem, budget, BY_ARRAY)


def _trace_with(problem: DropInProblem, budget: int, form: Form) -> tuple[ModelCode, Functions]:
    y0, m, is_complex = problem.y0, problem.m, np.iscomplexobj(problem.y0)
    samples = [_sample(problem, y0, 0), _sample(problem, nearby(y0), len(problem.tspan) // 3)]
    if isinstance(samples[0][1], int) and np.asarray(problem.tspan).dtype.kind == "f":
        samples[0] = {0: y0, 1: float(problem.tspan[0])}
    drift = trace(problem.f, samples, None, budget, form)
    diffusion = trace(problem.matrix, samples, None, budget, form, as_diagonal_if_it_is)
    results = drift.program.result, diffusion.program.result
    if not is_complex and any(result.is_complex for result in results):
        raise TraceError("a function is complex, but y0 is real")
    is_diagonal = results[1].shape == y0.shape == (m,)
    if results[0].shape != y0.shape or not (is_diagonal or results[1].shape == (len(y0), m)):
        raise TraceError("a function returns an unusual shape")
    functions = {"drift": drift, "diffusion": diffusion}
    programs = tuple((role, traced.program) for role, traced in functions.items())
    code = ModelCode(len(y0), m, is_complex, SdeintScheme.calculus, is_diagonal, programs, (), form)
    return with_dependence(code, _buffers(functions)), functions


def _sample(problem: DropInProblem, y: Array, step: int) -> Arguments:
    return {0: y.copy(), 1: problem.tspan[step]}


def _buffers(functions: Functions) -> Buffers:
    return {numbers_buffer(role): traced.numbers for role, traced in functions.items()}


def _agrees_along_the_path(problem: DropInProblem, functions: Functions, y: Array) -> bool:
    """At evenly spread steps, and where the first few states are at their extremes."""
    count = int(np.clip(len(y) // STEPS_PER_CHECK, FEWEST_CHECKS, MOST_CHECKS))
    some = y.real[:, :: -(-y.shape[1] // 4)]
    spread = np.linspace(len(y) - 1, 0, count, endpoint=False).astype(int)
    steps = sorted({*spread, *some.argmin(axis=0), *some.argmax(axis=0)})
    samples = [_sample(problem, y[k], k) for k in steps]

    def differs(role: str, function: UserFunction) -> bool:
        found = first_mismatch(
            functions[role], lambda k: call_with(function, samples[k]), samples, ALONG_A_RUN
        )
        return found is not None

    return not (differs("drift", problem.f) or differs("diffusion", problem.matrix))


@lru_cache(32)
def _schedule(scheme: SdeintScheme, code: ModelCode, budget: int) -> Schedule:
    def noise(window: Window, dt: float) -> GivenNoise:
        def read(stream: Given, *shape: int) -> Array:
            layout = Layout(shape).on(window.graph)
            window.reserve(stream, layout.size)
            return layout.read(window.graph, partial(window.read, stream))

        doubles = read(Given.DOUBLE_INTEGRALS, code.m, code.m) if scheme is ROESSLER else None
        return GivenNoise(read(Given.INCREMENTS, code.m), doubles, read(Given.END, 1)[0])

    graph, structure = code.form.graph(budget), Structure(code)
    if code.form == BY_ARRAY:  # a loop cannot see for itself which terms vanish
        structure = read_structure(code)
    else:
        graph.check_room(code.n * (1 + code.m) * scheme.calls_per_step(code.m) // 8)
    with graph.exactly():  # to round as sdeint does
        at_its_own_times = structure._replace(steady=frozenset({"drift", "diffusion"}))
        return Schedule(graph, at_its_own_times, Transition(scheme), noise, False)
