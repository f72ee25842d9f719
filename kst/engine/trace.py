"""Turn a Python function into a graph, or say why that would not be safe."""

import dis
import linecache
import re
import traceback
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from kst import budgets
from kst.engine.adapters.sparse import SparseMatrix, is_sparse
from kst.engine.ir.graph import Graph, Node, TraceError, variables_in
from kst.engine.shadows import Globals, Shadows
from kst.engine.tracing.agreement import Arguments, call_with, first_mismatch
from kst.engine.tracing.arrays import LargeArray, as_array, check_size, read_only
from kst.engine.tracing.branches import Outcome, current_branch, explore
from kst.engine.tracing.layout import BY_ELEMENT, Form, Layout
from kst.engine.tracing.program import TracedFunction, record
from kst.engine.tracing.symbols import (
    DTYPES,
    Symbol,
    cast,
    dtype_of,
    integer,
    origin_of,
    real_part,
    truth,
    with_origin,
)
from kst.types import Array, Parameters, UserFunction

# What Python's own messages would call the stand-ins, and the functions behind them.
OUR_OWN_NAMES = re.compile(
    r"\b(_[A-Za-z]\w*|\w+Array|Real|Complex|Integer|Truth|Pure|Sparse\w+|Concatenator|Curve|Surface"
    r"|<l\w+>|keyword argument|positional argument)"
)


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
        for check in current_branch().promises:
            check()
        if result is None:
            raise LookupError("it returns None")
        array = as_array(result)
        layout = Layout.of(array, graph.unrolled)
        if array.dtype.kind not in "biu" and array.dtype not in DTYPES:
            raise TraceError(f"it returns {array.dtype}")
        if not layout.is_whole:
            check_size(array.size, budgets.ARRAY_ELEMENTS)
        return Returned(layout, layout.nodes(array))

    def merge(condition: Node, a: Returned, b: Returned) -> Returned:
        if a.layout.shape != b.layout.shape:
            raise TraceError("its branches return different shapes")
        layout = a.layout if a.layout.is_complex else b.layout
        either = layout.nodes(a.symbols), layout.nodes(b.symbols)
        return Returned(layout, list(map(condition.select, *either)))

    try:
        with np.errstate(all="ignore"):
            return explore(graph, once, merge)
    except Exception as error:  # the user's function may raise anything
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
    elif OUR_OWN_NAMES.search(cause):
        cause = "kst has no rule for what this line does"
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
    """An array close to `x`, but without its zeros and symmetries: a second point to check."""
    return 0.9873 * x + 0.00731 * (1 + np.sin(np.arange(x.size).reshape(x.shape)) ** 2)


def trace(
    function: UserFunction,
    samples: Sequence[Arguments],
    fixed: Parameters | None = None,
    limit: int = budgets.FUNCTION_OPERATIONS,
    form: Form = BY_ELEMENT,
    finish: Callable[[Any], object] = lambda result: result,
    begin: Callable[[Arguments], Arguments] = lambda arguments: arguments,
    arrays: Collection[int | str] = (0,),
) -> TracedFunction:
    """Trace a pure function, and check the graph against plain calls.

    Each sample maps positions and keywords to the values of one such call; they become the inputs
    of the program, in order. `fixed` holds keyword arguments that are passed as they are. The
    program is ``finish(function(begin(arguments)))``. The inputs `arrays` differ from case to
    case, and take the `form`. Others are traced whole only if they are long.
    """
    graph, fixed = form.graph(limit), dict(fixed or {})
    layouts = tuple(
        Layout.of(x, form.unrolled if key in arrays else budgets.SYMBOLIC_PARAMETER)
        for key, x in samples[0].items()
    )
    graph.check_room(sum(layout.node_count for layout in layouts))
    inputs = [layout.variables(graph) for layout in layouts]
    for key, nodes in zip(samples[0], inputs, strict=True):
        graph.varying |= variables_in(nodes) if key in arrays else 0

    def call(copy: UserFunction, shadows: Shadows) -> object:
        given = zip(samples[0].items(), layouts, inputs, strict=True)
        symbols = {key: _like(value, x.symbols(nodes)) for (key, value), x, nodes in given}
        result = call_with(copy, dict(begin(symbols)) | shadows(fixed))
        return None if result is None else finish(_as_result(result, as_array))

    with graph.exactly():
        (result, values), raises = run_on_copies(graph, function, call)
    traced = record(
        layouts, [x for nodes in inputs for x in nodes], Outcome(values, raises), result
    )

    def plain(k: int) -> object:
        return finish(_as_result(call_with(function, dict(begin(samples[k])) | fixed), np.asarray))

    if first_mismatch(traced, plain, samples) is not None:
        raise TraceError(_explain(function, TraceError("its trace disagrees with a plain call")))
    return traced


def _as_result(returned: object, to_array: Callable[[Any], object]) -> object:
    return (
        returned
        if is_sparse(returned) or isinstance(returned, SparseMatrix)
        else to_array(returned)
    )


def _like(example: object, stand_in: Any) -> object:
    """An argument with the type of the example."""
    if not isinstance(stand_in, Symbol) or isinstance(example, np.ndarray):
        if getattr(example, "dtype", None) == np.bool_:
            stand_in = stand_in > 0
            if isinstance(stand_in, LargeArray):
                current_branch().graph.rare.add(truth(stand_in.whole()))
        return read_only(stand_in)
    dtype = dtype_of(type(example))
    typed = integer(real_part(stand_in)) if dtype.kind == "i" else cast(stand_in, dtype)
    return with_origin(typed, origin_of(example))
