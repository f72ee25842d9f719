"""Turn a Python function into a graph, or say why that would not be safe."""

import dis
import linecache
import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kst.engine.graph import Graph, Node, TraceError, evaluate, walk
from kst.engine.recording import Program, record
from kst.engine.tracing.arrays import MAX_ELEMENTS, Array, as_objects, read_only, wrap
from kst.engine.tracing.branches import Outcome, explore
from kst.engine.tracing.shadows import Globals, Shadows
from kst.engine.tracing.symbols import choose, imaginary_part, real_part, symbol

MAX_NODES = 50_000
AGREEMENT = 1e-11  # relative to the largest number met on the way


class Layout(NamedTuple):
    """How an array is stored as real numbers: in C order, each real part before its imaginary."""

    shape: tuple[int, ...]
    is_complex: bool

    @classmethod
    def of(cls, value: Any) -> "Layout":
        return cls(np.shape(value), np.iscomplexobj(value))

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def flatten(self, value: Any) -> NDArray[np.float64]:
        return np.array(value, dtype=complex if self.is_complex else float).ravel().view(float)

    def symbols(self, nodes: Sequence[Node]) -> Any:
        parts = (nodes[::2], nodes[1::2]) if self.is_complex else (nodes,)
        elements = np.fromiter(map(symbol, *parts), object).reshape(self.shape)
        return Array(elements) if self.shape else elements[()]

    def nodes(self, value: Any) -> list[Node]:
        parts = [real_part, imaginary_part][: 1 + self.is_complex]
        return [part(x) for x in as_objects(value).flat for part in parts]


def run_on_copies(
    graph: Graph, function: Callable[..., Any], call: Callable[[Any, Shadows], Any]
) -> Outcome:
    """Trace `call(copy of function, shadows)`. Its value is the result's layout and nodes."""

    def once() -> tuple[Layout, list[Node]]:
        shadows = Shadows()
        try:
            result = call(shadows(function), shadows)
        except (TypeError, ValueError, AttributeError) as error:
            raise error if _is_deliberate(error) else _as_trace_error(error) from None
        shadows.check_unchanged()
        if result is None:
            raise LookupError("it returns None")
        if getattr(result, "size", 0) > MAX_ELEMENTS:
            raise TraceError(f"it returns more than {MAX_ELEMENTS:,} numbers")
        array = wrap(as_objects(result).copy())
        layout = Layout(array.shape, array.dtype == complex)
        return layout, layout.nodes(array)

    def merge(condition: Node, a: Any, b: Any) -> tuple[Layout, list[Node]]:
        if a[0].shape != b[0].shape:
            raise TraceError("its branches return different shapes")
        layout = max(a[0], b[0])
        pairs = zip(*(as_objects(x.symbols(nodes)).flat for x, nodes in (a, b)), strict=True)
        return layout, layout.nodes([choose(condition, *pair) for pair in pairs])

    try:
        with np.errstate(all="ignore"):
            return explore(graph, once, merge)
    except Exception as error:
        refusal = _as_trace_error(error)
        raise type(refusal)(_explain(function, refusal)) from None


def _is_deliberate(error: Exception) -> bool:
    """Whether the traced code itself raised it, as it then would on numbers too."""
    last: Any = error.__traceback__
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


def _explain(function: Any, error: TraceError) -> str:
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


def nearby(x: Any) -> Any:
    """A vector close to `x`, but without its zeros and symmetries: a second point to check."""
    return 0.9873 * x + 0.00731 * (1 + np.sin(np.arange(len(x))) ** 2)


class Form(NamedTuple):
    """A traced function without its numbers. The program's last output says if it raises."""

    program: Program
    result: Layout

    def replay(self, graph: Graph, inputs: Sequence[Node], buffer: str) -> Outcome:
        *values, raises = self.program.replay(graph, inputs, buffer)
        return Outcome(values, raises)


class Trace(NamedTuple):
    form: Form
    numbers: NDArray[np.float64]


def trace(
    function: Callable[..., Any],
    samples: Sequence[Mapping[Any, Any]],
    fixed: Mapping[str, Any] | None = None,
    limit: int = MAX_NODES,
) -> Trace:
    """Trace a pure function, and check the graph against plain calls.

    Each sample maps positions and keywords to the values of one such call; they become the inputs
    of the program, in order. `fixed` holds keyword arguments that are passed as they are.
    """
    graph, fixed = Graph(limit), dict(fixed or {})
    layouts = {key: Layout.of(value) for key, value in samples[0].items()}
    graph.check_room(sum(layout.size for layout in layouts.values()))
    inputs = {key: [graph.variable() for _ in range(x.size)] for key, x in layouts.items()}

    def call(copy: Any, shadows: Shadows) -> Any:
        symbols = {key: read_only(layouts[key].symbols(nodes)) for key, nodes in inputs.items()}
        return _call(copy, symbols | shadows(fixed))

    with graph.exactly():
        (layout, values), raises = run_on_copies(graph, function, call)
    variables = [node for nodes in inputs.values() for node in nodes]
    for sample in samples:
        numbers = np.concatenate([layouts[key].flatten(value) for key, value in sample.items()])
        known = dict(zip(variables, numbers, strict=True))
        if not _agrees(lambda: _call(function, {**sample, **fixed}), layout, values, raises, known):  # noqa: B023
            raise TraceError(
                _explain(function, TraceError("its trace disagrees with a plain call"))
            )
    program, numbers = record(variables, [*values, raises])
    return Trace(Form(program, layout), numbers)


def _call(function: Callable[..., Any], arguments: Mapping[Any, Any]) -> Any:
    positional = [value for key, value in arguments.items() if isinstance(key, int)]
    return function(*positional, **{k: v for k, v in arguments.items() if isinstance(k, str)})


def _agrees(
    plain: Callable[[], Any],
    layout: Layout,
    values: list[Node],
    raises: Node,
    known: dict[Any, Any],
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
