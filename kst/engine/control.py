"""Decisions and tests for code that runs both on plain numbers and traced.

On numbers each of these is the ordinary thing. Under a trace it adds to the graph, and on stacked
arrays it acts on each case.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, ParamSpec, Self, TypeVar, cast

import numpy as np

from kst.engine.ir import arrays
from kst.engine.ir.graph import Node, TraceError
from kst.engine.ir.loops import UNTIL_DONE, Loop, in_any_lane
from kst.engine.stacked import Stacked, current_cases, each_way, is_stacking, only_for, plain, stack
from kst.engine.trace import run_on_copies
from kst.engine.tracing import functions
from kst.engine.tracing.arithmetic import elementwise
from kst.engine.tracing.arrays import TracedArray, as_array, read_only
from kst.engine.tracing.branches import current_branch, explore, is_tracing
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.symbols import (
    COMPLEX_TYPES,
    TRUTH_TYPES,
    Symbol,
    Truth,
    choose,
    integer,
    real_part,
    symbol,
    truth,
)
from kst.types import Array, Flags, Reals

P = ParamSpec("P")
T = TypeVar("T")


class Record(SimpleNamespace):
    """Named numbers and arrays, which are never changed in place.

    Machine code works on several cases at once, one in each lane. The values named in `shared` are
    the same in all lanes.
    """

    shared: ClassVar[frozenset[str]] = frozenset()

    def replace(self, **changes: Array | float) -> Self:
        return type(self)(**self.__dict__ | changes)

    def updated_from(self, other: "Record") -> Self:
        """Its own names alone, with the values that they have in a larger record."""
        return type(self)(**{name: vars(other)[name] for name in vars(self)})


R = TypeVar("R", bound=Record)


def where(condition: bool | np.bool_ | Flags, if_true: T, if_false: T) -> T:
    """``if_true if condition else if_false``, for numbers, arrays and records of them.

    With an array of conditions it is `np.where`.
    """
    if isinstance(condition, TracedArray | np.ndarray) and condition.shape:
        choose_each = np.where if not is_tracing() else functions.where
        return cast(T, choose_each(condition, cast(Array, if_true), cast(Array, if_false)))
    if isinstance(condition, Truth):
        return _merge(condition.parts[0], if_true, if_false)
    if isinstance(condition, Stacked):
        return _merge(condition, if_true, if_false)
    return if_true if condition else if_false


def _merge(condition: Node | Stacked, a: Any, b: Any) -> Any:
    if a is b:
        return a
    if isinstance(a, Record):
        return type(a)(**{name: _merge(condition, x, vars(b)[name]) for name, x in vars(a).items()})
    if isinstance(condition, Stacked):
        return np.where(condition, a, b)
    if isinstance(a, TracedArray | np.ndarray) or isinstance(b, TracedArray | np.ndarray):
        return elementwise(lambda x, y: choose(condition, x, y), a, b)
    return choose(condition, a, b)


def with_branches(function: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
    """Call a function that has `if` statements.

    A trace follows each branch and joins them on return, so the caller is traced just once.
    """
    if not is_tracing():
        if is_stacking():
            return each_way(lambda: function(*args, **options), _merge)
        return function(*args, **options)
    value, raises = explore(current_branch().graph, lambda: function(*args, **options), _merge)
    current_branch().raise_if(raises)
    return value


def raising_only_if(condition: bool | np.bool_, function: Callable[[], T]) -> T:
    """Call a function whose result is not used in the lanes where `condition` is false."""
    if is_stacking():
        with only_for(current_cases().active & plain(condition)):
            return each_way(function, _merge)
    if not is_tracing():
        return function()
    value, raises = explore(current_branch().graph, function, _merge)
    current_branch().raise_if(raises & truth(condition))
    return value


def any_lane(condition: bool | np.bool_) -> bool:
    if isinstance(condition, Stacked):
        return bool((condition.data & current_cases().active).any())
    return (
        symbol(in_any_lane(truth(condition))) if isinstance(condition, Truth) else bool(condition)
    )


def repeat(body: Callable[[R], R], record: R, goes_on: Callable[[R], bool]) -> R:
    """Apply `body` once, and again for as long as `goes_on` holds in any lane."""
    if is_tracing():
        return _traced_loop(body, record, goes_on=goes_on)
    record = body(record)
    while goes_on(record):
        record = body(record)
    return record


def rarely(condition: bool, body: Callable[[R], R], record: R) -> R:
    """Apply `body` if the condition holds in any lane. Otherwise it costs nothing."""
    if is_tracing():
        return _traced_loop(body, record, enter=truth(condition))
    return body(record) if condition else record


def only_where(condition: bool | np.bool_, body: Callable[[R], R], record: R) -> R:
    """``body(record) if condition else record``, which costs nothing if it holds in no lane."""
    if not isinstance(condition, Truth | Stacked):
        return with_branches(body, record) if condition else record
    return rarely(any_lane(condition), partial(_masked, in_some_lane(condition), body), record)


def while_true(
    condition: Callable[[R], bool], body: Callable[[R], R], record: R, is_likely: bool = False
) -> R:
    """``while condition(record): record = body(record)``, for each lane on its own."""

    def once(record: R) -> R:
        holds = condition(record)
        return _masked(holds if is_likely else in_some_lane(holds), body, record)

    def goes_on(record: R) -> bool:
        return any_lane(condition(record))

    if is_tracing():
        return _traced_loop(once, record, goes_on, None if is_likely else truth(goes_on(record)))
    while goes_on(record):
        record = once(record)
    return record


def unlikely(condition: T) -> T:
    """The same flags. `where` then computes its first value only if it is needed in some lane."""
    if isinstance(condition, TracedArray):
        return cast(T, elementwise(unlikely, condition))
    return _marked(condition, "unlikely")


def in_some_lane(condition: T) -> T:
    """The same condition, with a promise that it holds in at least one lane."""
    return _marked(condition, "in_some_lane")


def only_at(flags: Flags, values: Callable[[], T], otherwise: T) -> T:
    """``where(flags, values(), otherwise)``, at a cost only for the flags that are set."""
    if isinstance(flags, np.ndarray) and not flags.any():
        return otherwise
    return where(unlikely(flags), values(), otherwise)


def _marked(condition: T, mark: str) -> T:
    return symbol(truth(condition).apply(mark)) if isinstance(condition, Truth) else condition


def _masked(condition: bool, body: Callable[[R], R], record: R) -> R:
    changed = raising_only_if(condition, lambda: body(record))
    shared = {name: getattr(changed, name) for name in record.shared}
    return where(condition, changed, record).replace(**shared)


def look_up(table: Reals, place: float) -> Any:
    """``table[int(place)]``."""
    if isinstance(place, Stacked):
        return Stacked(np.moveaxis(table[place.data.astype(int)], 0, -1))
    if isinstance(place, Symbol):
        return as_array(table)[integer(real_part(place))]
    return table[int(place)]


def _traced_loop(
    body: Callable[[R], R],
    record: R,
    goes_on: Callable[[R], bool] | None = None,
    enter: Node | None = None,
) -> R:
    graph, branch = current_branch().graph, current_branch()
    loop, layouts = Loop(graph), {name: layout_of(x) for name, x in vars(record).items()}

    def nodes(of: R) -> dict[str, list[Node]]:
        return {name: _nodes(getattr(of, name), layout) for name, layout in layouts.items()}

    def symbols(of: dict[str, list[Node]]) -> R:
        return type(record)(**{name: layouts[name].symbols(x) for name, x in of.items()})

    carried = {
        name: [
            loop.carry(node, name not in record.shared, layouts[name].node_shape)
            for node in initial
        ]
        for name, initial in nodes(record).items()
    }
    before, branch.token = branch.token, loop.token
    result, raises = explore(graph, lambda: body(symbols(carried)), _merge)
    if any(layout_of(getattr(result, name)) != layout for name, layout in layouts.items()):
        raise TraceError("it changes the shape of a value, or turns it complex")
    updates = [node for each in nodes(result).values() for node in each]
    if raises is not graph.false:
        updates.append(loop.carry(graph.false) | raises)
    proceed = truth(goes_on(result)) if goes_on else graph.false
    writes = [] if branch.token is loop.token else [branch.token]
    last = loop.close(
        UNTIL_DONE, updates, writes, proceed, enter and enter.apply("unlikely"), before
    )
    branch.token = loop.node if writes else before
    ends = {
        x: end if update is not x else loop.initial[x]
        for x, update, end in zip(loop.initial, updates, last, strict=True)
    }
    final = symbols({name: [ends.pop(x) for x in each] for name, each in carried.items()})
    branch.raise_if(next(iter(ends.values()), graph.false))  # what is left is the flag
    return final


def _nodes(value: Array, layout: Layout) -> list[Node]:
    return [truth(value)] if isinstance(value, TRUTH_TYPES) else layout.nodes(value)


def layout_of(value: Array) -> Layout:
    if isinstance(value, TracedArray | np.ndarray):
        return Layout.of(value, current_branch().graph.unrolled)
    return Layout((), isinstance(value, COMPLEX_TYPES))


def call_untrusted(function: Callable[..., Array], *args: object) -> Array:
    """Call a stranger's function for an array. A trace refuses it if it has side effects."""
    if not is_tracing():
        if is_stacking():
            return with_branches(lambda: _as_stacked(function(*args)))
        return np.asarray(function(*args))
    frozen = [read_only(x) for x in args]
    returned, raises = run_on_copies(
        current_branch().graph, function, lambda copy, _: copy(*frozen)
    )
    current_branch().raise_if(raises)
    return returned.symbols


def _as_stacked(result: Array | Sequence[Array]) -> Array:
    return array_of(result) if isinstance(result, tuple | list) else cast(Array, result)


def all_finite(values: Array) -> bool:
    if isinstance(values, Stacked):
        return cmath.isfinite(np.vdot(values.data, values.data)) or np.isfinite(values).all()
    if not isinstance(values, TracedArray):
        return cmath.isfinite(np.vdot(values, values)) or bool(np.isfinite(values).all())
    # Zero times infinity or NaN is NaN. A chain of these costs one instruction for each value.
    graph = current_branch().graph
    total, fails = graph.zero, graph.false
    for part in layout_of(values).nodes(values):
        if part.shape:
            fails |= arrays.anywhere(~(abs(part) < math.inf))
        else:
            total = part.apply("fma", 0.0, total)
    return symbol(total.equals(0) & ~fails)


def finite_or_not(values: Array) -> tuple[Array, bool]:
    """`values` and `all_finite(values)`. If they are not finite, what they hold is unspecified.

    That lets machine code skip a last ``where(is_good, x, nan)``, and go on with `x` at once.
    """
    if isinstance(values, TracedArray):
        layout = layout_of(values)
        nodes = layout.nodes(values)
        is_veto = all(x.op == "select" and x.args[2].op == "constant" for x in nodes)
        if is_veto and math.isnan(nodes[0].args[2].value) and _share_one_condition(nodes):
            values = layout.symbols([x.args[1] for x in nodes])
            return values, symbol(nodes[0].args[0]) & all_finite(values)
    return values, all_finite(values)


def _share_one_condition(choices: list[Node]) -> bool:
    return len({x.args[0] for x in choices}) == 1 and not choices[0].args[0].shape


def rounded_sum(a: Array, b: Array) -> Array:
    """``a + b`` as NumPy rounds it. Compiled code would otherwise fuse a product into the sum."""
    if not is_tracing():
        return a + b
    with current_branch().graph.exactly():
        return a + b


def squared_sizes(values: Array) -> Array:
    """``abs(values)**2``. Machine code takes no root only to square it again."""

    def square(x: Node) -> Node:
        if x.op == "sqrt":
            return x.args[0]
        if x.op == "multiply" and any(factor.op == "sqrt" for factor in x.args):
            return square(x.args[0]) * square(x.args[1])
        return square(x.args[0]) if x.op == "negative" else x * x

    if not isinstance(values, TracedArray) or (layout := layout_of(values)).is_complex:
        return np.abs(values) ** 2
    return layout.symbols(list(map(square, layout.nodes(values))))


def array_of(entries: Sequence[object]) -> Array:
    """``np.array(entries)``, where the entries may be symbols."""
    if is_stacking():
        return cast(Array, stack(list(entries)))
    return cast(Array, as_array(entries)) if is_tracing() else np.array(entries)
