"""Tables that are read at a place which depends on the state or the time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kst.engine.graph import Node, TraceError
from kst.engine.tracing.branches import current_run
from kst.engine.tracing.symbols import Scalar, Symbol, choose, real_part, symbol
from kst.types import Reals


def _reader(values: NDArray[np.generic]) -> Callable[[Node], Node]:
    """Read a real table at a whole number. Outside it, read its start: never other memory."""
    graph = current_run().graph
    start = graph.table(values)

    def read(place: Node) -> Node:
        inside = (place >= 0) & (place < len(values))
        return graph.load("tables", inside.select(place, 0.0).apply("to_int") + start)

    return read


def look_up(rows: NDArray[np.generic], index: Scalar) -> object:
    """`rows[index]`, as objects, with Python's meaning of a negative index."""
    place, count = real_part(index), len(rows)
    current_run().raise_if(~((place >= -count) & (place < count)))
    place = (place < 0).select(place + count, place)
    found = np.empty(rows.shape[1:], dtype=object)
    for where in np.ndindex(found.shape):
        column = rows[(slice(None), *where)]
        if column.dtype == object and any(isinstance(x, Symbol) for x in column):
            found[where] = column[0]
            for k in range(1, count):
                found[where] = choose(place.equals(k), column[k], found.item(where))
            continue
        numbers = np.array(column.tolist()) if column.dtype == object else column
        if numbers.dtype.kind == "b":
            found[where] = symbol(_reader(numbers)(place) > 0)
        elif numbers.dtype.kind == "c":
            found[where] = symbol(_reader(numbers.real)(place), _reader(numbers.imag)(place))
        else:
            found[where] = symbol(_reader(numbers)(place))
    return found[()]


def count_below(knots: Reals, x: Node, inclusive: bool) -> Node:
    """How many of the sorted knots lie below x, by bisection."""
    if np.any(np.diff(knots) < 0) or np.isnan(knots).any():
        raise TraceError("it searches a table that is not sorted")
    read, count = _reader(knots), x.graph.zero
    for power in reversed(range(len(knots).bit_length())):
        more = count + 2.0**power
        knot = read(more - 1)
        is_below = ~(x < knot) if inclusive else ~(x <= knot)
        count = (is_below & (more <= len(knots))).select(more, count)
    return count


def interpolate(
    x: Node, knots: Reals, values: Reals, left: Scalar | None, right: Scalar | None
) -> Node:
    """`np.interp` at one point."""
    slopes = np.append(np.diff(values) / np.diff(knots), 0.0)
    cell = count_below(knots, x, inclusive=True) - 1
    inside = _reader(slopes)(cell) * (x - _reader(knots)(cell)) + _reader(values)(cell)
    before = real_part(values[0] if left is None else left)
    beyond = real_part(values[-1] if right is None else right)
    return (x < knots[0]).select(before, (x > knots[-1]).select(beyond, inside))
