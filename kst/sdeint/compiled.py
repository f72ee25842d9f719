"""Run one of sdeint's explicit steps as machine code, when that is safe and will pay."""

import logging
from functools import lru_cache, partial
from typing import Any

import numpy as np

from kst.engine.graph import Graph, Node, TraceError
from kst.engine.kernel import Kernel
from kst.engine.loops import Loop, store
from kst.engine.tracing.branches import current_run
from kst.engine.tracing.symbols import real_part, symbol
from kst.engine.tracing.trace import Form, Layout, nearby, run_on_copies, trace
from kst.sdeint.problem import Problem
from kst.sdeint.steps import calls_per_step, roessler

# The choice depends on the run alone, never on earlier ones, so a seed repeats to the last bit.
MIN_CALLS = 2_000
FREE_NODES, CALLS_PER_NODE, MAX_NODES = 1_000, 20, 30_000
NODE_STEPS_PER_CALL = 10**8  # so that Ctrl-C is seen

log = logging.getLogger("kst.sdeint")


def run(step: Any, problem: Problem, y: Any, dW: Any, I: Any) -> int:
    """Fill the rows of `y` for as long as compiled code can, and return the number of steps done.

    It stops short of an exception or a number that is not finite: Python then meets the same.
    """
    count, times = len(y) - 1, np.asarray(problem.tspan)
    calls = count * calls_per_step(step, problem.m)
    try:
        if calls < MIN_CALLS:
            raise TraceError("the run is too short to repay compiling")
        _check_numbers(y, times, dW, I)
        budget = min(FREE_NODES + calls // CALLS_PER_NODE, MAX_NODES)
        forms, numbers = _trace_functions(problem, budget)
        kernel = _kernel(
            step, forms, Layout.of(y[0]), problem.m, callable(problem.G), budget.bit_length()
        )
    except TraceError as error:
        log.info("Running in Python: %s.", error)
        return 0
    buffers = {
        "times": np.ascontiguousarray(times, float),
        "mean_step": np.array([problem.mean_step], float),
        "dW": np.ascontiguousarray(dW),
        "I": np.ascontiguousarray(dW if I is None else I),
    }
    done, stride = np.zeros(1, np.int64), NODE_STEPS_PER_CALL // budget
    for first in range(0, count, stride):
        kernel(first=first, count=min(stride, count - first), y=y, done=done, **buffers, **numbers)
        if done[0] < min(first + stride, count):
            break
    log.info("Compiled code took %d of %d steps.", done[0], count)
    return int(done[0])


def _check_numbers(y: Any, times: Any, dW: Any, I: Any) -> None:
    noises = [dW] if I is None else [dW, I]
    shapes = [(len(dW), dW.shape[1], dW.shape[1])[: k + 2] for k in range(len(noises))]
    if y.dtype not in (np.float64, np.complex128) or times.dtype not in (np.float64, np.int64):
        raise TraceError("the state or the times are not in double precision")
    if [(type(x), x.dtype, x.shape) for x in noises] != [
        (np.ndarray, np.float64, s) for s in shapes
    ]:
        raise TraceError("the noise is not an array of float64")
    if not (dW.size and np.isfinite(y[0]).all() and (times[1:] > times[:-1]).all()):
        raise TraceError("there is no noise, the start is not finite, or the times do not increase")
    if not set(np.geterr().values()) <= {"ignore", "warn"}:
        raise TraceError("np.seterr asks to be told of floating-point errors")


def _trace_functions(problem: Problem, budget: int) -> tuple[tuple[Form, ...], dict[str, Any]]:
    y0, tspan = problem.y0, problem.tspan
    samples = [{0: y0, 1: tspan[0]}, {0: nearby(y0), 1: tspan[len(tspan) // 3]}]
    functions = [problem.f, problem.G] if callable(problem.G) else [problem.f, *problem.G]
    traces = [trace(function, samples, limit=budget) for function in functions]
    if not np.iscomplexobj(y0) and any(each.form.result.is_complex for each in traces):
        raise TraceError("a function is complex, but y0 is real")
    numbers = {f"numbers_{k}": each.numbers for k, each in enumerate(traces)}
    return tuple(each.form for each in traces), numbers


@lru_cache(32)
def _kernel(
    step: Any, forms: tuple[Form, ...], state: Layout, m: int, is_matrix: bool, bits: int
) -> Kernel:
    graph = Graph(2**bits)
    graph.check_room(sum(form.result.size for form in forms) * calls_per_step(step, m) // 8)
    loop, first = Loop(graph), graph.argument("first")
    n = first + loop.index
    y = [loop.carry(graph.load("y", first * state.size + k)) for k in range(state.size)]
    loop.carry(first)
    t, t1 = graph.load("times", n), graph.load("times", n + 1)
    h = t1 - t if step is roessler else graph.load("mean_step", 0)

    def read(buffer: str, *shape: int) -> Any:
        layout = Layout(shape, False)
        return layout.symbols([graph.load(buffer, n * layout.size + k) for k in range(layout.size)])

    def function(k: int, y: Any, t: Any) -> Any:
        values, raises = forms[k].replay(graph, [*state.nodes(y), real_part(t)], f"numbers_{k}")
        current_run().raise_if(raises)
        return forms[k].result.symbols(values)

    def call(copy: Any, _: Any) -> Any:
        f, *G = (partial(function, k) for k in range(len(forms)))
        noise = read("dW", m), read("I", m, m) if step is roessler else None
        return copy(f, G[0] if is_matrix else G, state.symbols(y), *map(symbol, (t, t1, h)), *noise)

    with graph.exactly():
        (layout, moved), raises = run_on_copies(graph, step, call)
    if layout.size != state.size:
        raise TraceError("a function returns an unusual shape")
    is_sound: Node = ~raises
    for value in moved:
        is_sound &= abs(value) < np.inf
    writes = [store("y", (n + 1) * state.size + k, value) for k, value in enumerate(moved)]
    *_, done = loop.close(
        graph.argument("count"), [*moved, is_sound.select(n + 1, n)], writes, is_sound
    )
    graph.limit = np.inf
    return Kernel([store("done", 0, done)], lanes=1)
