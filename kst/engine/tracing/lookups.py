"""Tables that are read at a place which depends on the state or the time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kst.engine.ir.graph import Node, TraceError
from kst.engine.ir.picks import FEW, pick
from kst.engine.tracing.arithmetic import elementwise
from kst.engine.tracing.arrays import LargeArray, TracedArray, as_array, concrete, is_symbolic
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.scalars import is_finite
from kst.engine.tracing.storage import Numbers
from kst.engine.tracing.symbols import Scalar, choose, from_parts, integer, real_part, symbol
from kst.types import Reals


def row_reader(rows: Numbers) -> Callable[[Node, Node | int], Node]:
    """Read a real table by row and column. Outside it, read its first row: never other memory."""
    graph, width = current_branch().graph, rows[0].size
    start = graph.table(rows)

    def read(row: Node, column: Node | int) -> Node:
        inside = (row >= 0) & (row < len(rows))
        first = inside.select(row, 0.0).apply("to_int") * width
        shift = column.apply("to_int") if isinstance(column, Node) else column
        return graph.load("tables", first + (shift + start))

    return read


def _reader(values: Numbers) -> Callable[[Node], Node]:
    read = row_reader(values)
    return lambda place: read(place, 0)


def look_up(rows: TracedArray, index: TracedArray) -> Any:
    """`rows[index]`, with Python's meaning of a negative index."""
    if index.dtype.kind != "i":
        raise TraceError("it indexes by a number that is not an integer")
    count, row_shape = len(rows), rows.shape[1:]

    def checked(one: Scalar) -> Scalar:
        place = real_part(one)
        current_branch().raise_if(~((place >= -count) & (place < count)))
        return symbol((place < 0).select(place + count, place))

    places = as_array(elementwise(checked, index)).reshape(index.shape + (1,) * len(row_shape))
    if rows.is_symbolic:
        return _by_comparing(rows, places)
    numbers = concrete(rows)
    if numbers.dtype not in (bool, np.int64, float, complex):
        raise TraceError(f"it looks up a table of {numbers.dtype}")
    readers = [
        row_reader(x)
        for x in ([numbers.real, numbers.imag] if rows.dtype.kind == "c" else [numbers])
    ]

    def entry(place: Scalar, column: Scalar) -> Scalar:
        return from_parts(
            [read(real_part(place), real_part(column)) for read in readers], rows.dtype
        )

    found = elementwise(entry, places, np.arange(numbers[0].size).reshape(row_shape))
    if not index.shape and len(row_shape) == 1:
        found.row_of = numbers, real_part(places[0])
    return found


def _by_comparing(rows: TracedArray, places: TracedArray) -> Any:
    if rows.dtype.kind == "f" and len(rows) > FEW and not isinstance(rows, LargeArray):
        return elementwise(
            lambda place, *row: symbol(pick(real_part(place), list(map(real_part, row)))),
            places, *rows,
        )  # fmt: skip
    found = rows[0]
    for k, row in enumerate(rows):
        found = elementwise(
            lambda place, x, y, k=k: choose(real_part(place).equals(k), x, y), places, row, found
        )
    return found


def fixed_table(values: object) -> Reals:
    if is_symbolic(values) or np.iscomplexobj(values := concrete(values)):
        raise TraceError("its table is not a fixed array of real numbers")
    return np.asarray(values, dtype=float)


def count_below(knots: Reals, x: Node, inclusive: bool) -> Node:
    """How many of the sorted knots lie below x, by bisection."""
    if np.any(np.diff(knots) < 0) or np.isnan(knots).any():
        raise TraceError("it searches a table that is not sorted")
    if not len(knots):
        return x.graph.zero
    read, count = _reader(knots), x.graph.zero
    for power in reversed(range(len(knots).bit_length())):
        more = count + 2.0**power
        knot = read(more - 1)
        is_below = ~(x < knot) if inclusive else ~(x <= knot)
        count = (is_below & (more <= len(knots))).select(more, count)
    return count


def searchsorted(a: object, v: object, side: str = "left") -> Any:
    knots, inclusive = fixed_table(a), side == "right"
    return elementwise(lambda one: integer(count_below(knots, real_part(one), inclusive)), v)


def interp(
    x: object, xp: object, fp: object, left: Scalar | None = None, right: Scalar | None = None
) -> Any:
    knots, values = fixed_table(xp), as_array(fp)
    if values.shape != knots.shape or "c" in (values.dtype.kind, as_array(x).dtype.kind):
        raise TraceError("this use of `interp` cannot be traced")
    if knots[0] == -np.inf:
        raise TraceError("its table starts at minus infinity")
    known = values.row_of[0] if values.row_of else None if values.is_symbolic else concrete(values)
    has_gaps = known is not None and not np.isfinite(known).all()

    def at(one: Scalar) -> Scalar:
        point = real_part(one)
        inside = point.apply("maximum", knots[0]).apply("minimum", knots[-1])
        cell = count_below(knots, inside, inclusive=True) - 1
        cell = cell.apply("seam") if np.diff(knots).all() and not has_gaps else cell
        at_knot, start, slope = _line(knots, values, cell)
        offset = inside - _reader(knots)(cell)
        value = slope * offset + start
        if len(knots) == 1:  # even for a NaN
            value = at_knot
        elif has_gaps:
            value = offset.equals(0).select(at_knot, value)
        elif known is None:  # Python decides, should a value turn out infinite or NaN.
            current_branch().raise_if(~is_finite(symbol(slope)))
        if left is not None or not np.diff(knots[:2]).all():
            value = (point < knots[0]).select(real_part(values[0] if left is None else left), value)
        return symbol(
            value if right is None else (point > knots[-1]).select(real_part(right), value)
        )

    return elementwise(at, x)


def _line(knots: Reals, values: TracedArray, cell: Node) -> tuple[Node, Node, Node]:
    """The value on a cell's first knot, that just after it, and the slope: zero past the end."""
    if values.is_symbolic and not values.row_of:
        nodes = list(map(real_part, values))
        if len(knots) == 1:
            return nodes[0], nodes[0], cell.graph.zero
        is_past = cell.equals(len(knots) - 1)
        inner = is_past.select(cell - 1, cell)
        start, end = pick(inner, nodes[:-1]), pick(inner, nodes[1:])
        slope = (end - start) / _reader(np.diff(knots))(inner)
        start = is_past.select(end, start)
        return start, start, is_past.select(0.0, slope)
    rows, row = values.row_of or (concrete(values), cell.graph.zero)
    rows = np.atleast_2d(rows).astype(float)
    slopes = np.pad(np.diff(rows) / np.diff(knots), [(0, 0), (0, 1)])
    columns = [rows, slopes]
    if not np.isfinite(rows).all():  # A cell with such an end has their sum all through.
        sums = rows + np.pad(rows[:, 1:], [(0, 0), (0, 1)])
        is_line = np.isfinite(sums)
        columns = [rows, np.where(is_line, slopes, 0), np.where(is_line, rows, sums)]
    read, place = row_reader(np.stack(columns, -1).reshape(rows.size, -1)), row * len(knots) + cell
    return read(place, 0), read(place, 2 if len(columns) > 2 else 0), read(place, 1)
