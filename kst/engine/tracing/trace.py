"""Turn a Python function into a graph, or say why that would not be safe."""

import dis
import linecache
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kst import budgets
from kst.engine.graph import Graph, Node, TraceError, evaluate, walk
from kst.engine.tracing.arrays import as_objects, read_only, wrap
from kst.engine.tracing.branches import Outcome, explore
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.program import TracedFunction, record
from kst.engine.tracing.shadows import Globals, Shadows
from kst.engine.tracing.symbols import choose
from kst.types import Array, Parameters, UserFunction

AGREEMENT = 1e-11  # relative to the largest number met on the way

Arguments = Mapping[int | str, object]  # of one call, by position or keyword


class Returned(NamedTuple):
    """The array or number that a traced function returns."""

    layout: Layout
    nodes: list[Node]

    @property
    def symbols(self) -> Any:
        return self.layout.symbols(self.nodes)


def run_on_copies(
    graph: Graph, function: UserFunction, call: Callable[[UserFunction, Shadows], object]
) -> Outcome[Returned]:
    """Trace `call(copy of function, shadows)`."""

    def once() -> Returned:
        shadows = Shadows()
        try:
            result = call(shadows(function), shadows)
        except (TypeError, ValueError, AttributeError) as error:
            raise error if _is_deliberate(error) else _as_trace_error(error) from None
        shadows.check_unchanged()
        if result is None:
            raise LookupError("it returns None")
        if getattr(result, "size", 0) > (most := budgets.ARRAY_ELEMENTS):
            raise TraceError(f"it returns more than {most:,} numbers")
        array = wrap(as_objects(result).copy())
        layout = Layout(array.shape, array.dtype == complex)
        return Returned(layout, layout.nodes(array))

    def merge(condition: Node, a: Returned, b: Returned) -> Returned:
        if a.layout.shape != b.layout.shape:
            raise TraceError("its branches return different shapes")
        layout = a.layout if a.layout.is_complex else b.layout
        pairs = zip(as_objects(a.symbols).flat, as_objects(b.symbols).flat, strict=True)
        return Returned(layout, layout.nodes([choose(condition, *pair) for pair in pairs]))

    try:
        with np.errstate(all="ignore"):
            return explore(graph, once, merge)
    except Exception as error:
        refusal = _as_trace_error(error)
        raise type(refusal)(_explain(function, refusal)) from None


def _is_deliberate(error: Exception) -> bool:
    """Whether the traced code itself raised it, as it then would on numbers too."""
    last = error.__traceback__
    assert last
    while last.tb_next:
        last = last.tb_next
    instruction = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    return isinstance(last.tb_frame.f_globals, Globals) and instruction == "RAISE_VARARGS"


def _as_trace_error(error: Exception) -> TraceError:
    if isinstance(error, TraceError):
        return error
    cause = f"on symbols it raises {type(error).__name__}: {error}"
    if "read-only" in cause:
        cause = "it edits its argument, or an array that outlives the call"
    return TraceError(cause).with_traceback(error.__traceback__)


def _explain(function: UserFunction, error: TraceError) -> str:
    """The cause, with the user's line."""
    cause = str(error)
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if isinstance(frame.f_globals, Globals)
    ]
    if not places and (code := getattr(function, "__code__", None)):
        places = [(code.co_filename, code.co_firstlineno)]
    if not places:
        return cause
    file, line = next((p for p in places[::-1] if "site-packages" not in p[0]), places[-1])
    source = linecache.getline(file, line).strip()
    return f"{cause} ({file}, line {line}" + (f": `{source}`)" if source else ")")


def nearby(x: Array) -> Array:
    """A vector close to `x`, but without its zeros and symmetries: a second point to check."""
    return 0.9873 * x + 0.00731 * (1 + np.sin(np.arange(len(x))) ** 2)


def trace(
    function: UserFunction,
    samples: Sequence[Arguments],
    fixed: Parameters | None = None,
    limit: int = budgets.FUNCTION_OPERATIONS,
) -> TracedFunction:
    """Trace a pure function, and check the graph against plain calls.

    Each sample maps positions and keywords to the values of one such call; they become the inputs
    of the program, in order. `fixed` holds keyword arguments that are passed as they are.
    """
    graph, fixed = Graph(limit), dict(fixed or {})
    layouts = {key: Layout.of(value) for key, value in samples[0].items()}
    graph.check_room(sum(layout.size for layout in layouts.values()))
    inputs = {key: [graph.variable() for _ in range(x.size)] for key, x in layouts.items()}

    def call(copy: UserFunction, shadows: Shadows) -> object:
        symbols = {key: read_only(layouts[key].symbols(nodes)) for key, nodes in inputs.items()}
        return _call(copy, symbols | shadows(fixed))

    with graph.exactly():
        (layout, values), raises = run_on_copies(graph, function, call)
    variables = [node for nodes in inputs.values() for node in nodes]
    for sample in samples:
        numbers = np.concatenate([layouts[key].flatten(value) for key, value in sample.items()])
        known = dict(zip(variables, numbers, strict=True))
        plain_call = partial(_call, function, dict([*sample.items(), *fixed.items()]))
        if not _agrees(plain_call, layout, values, raises, known):
            raise TraceError(
                _explain(function, TraceError("its trace disagrees with a plain call"))
            )
    return record(variables, Outcome(values, raises), layout)


def _call(function: UserFunction, arguments: Arguments) -> object:
    positional = [value for key, value in arguments.items() if isinstance(key, int)]
    return function(*positional, **{k: v for k, v in arguments.items() if isinstance(k, str)})


def _agrees(
    plain: Callable[[], object],
    layout: Layout,
    values: list[Node],
    raises: Node,
    known: dict[Node, float],
) -> bool:
    tables = {"tables": np.concatenate([np.empty(0), *raises.graph.tables])}
    *traced, does_raise = evaluate([*values, raises], known, tables)
    if does_raise:  # such points go back to plain Python anyway
        return True
    with np.errstate(all="ignore"):
        try:
            result = np.asarray(plain())
        except Exception:
            return False
        if result.shape != layout.shape or (np.iscomplexobj(result) and not layout.is_complex):
            return False
        expected = layout.flatten(result)
        if np.array_equal(traced, expected):
            return True
        met = np.abs([known[node] for node in walk(values) if node.kind == "real"])
        tolerance = AGREEMENT * met[np.isfinite(met)].max(initial=0)
        return np.allclose(traced, expected, rtol=0, atol=tolerance, equal_nan=True)
