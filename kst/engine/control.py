"""Decisions and tests for code that runs both on plain numbers and traced.

On numbers each of these is the ordinary thing. Under a trace it adds to the graph.
"""

import cmath
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from kst.engine.graph import Node
from kst.engine.tracing.arrays import TracedArray, as_objects, elementwise, read_only, wrap
from kst.engine.tracing.branches import current_run, explore, is_tracing
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.symbols import Truth, choose, symbol
from kst.engine.tracing.trace import run_on_copies
from kst.types import Array

P = ParamSpec("P")
T = TypeVar("T")


def where(condition: bool, if_true: T, if_false: T) -> T:
    """``if_true if condition else if_false``, for numbers, arrays and records of them."""
    if isinstance(condition, Truth):
        return _merge(condition.parts[0], if_true, if_false)
    return if_true if condition else if_false


def _merge(condition: Node, a: Any, b: Any) -> Any:
    if a is b:
        return a
    if isinstance(a, SimpleNamespace):
        return type(a)(**{name: _merge(condition, x, vars(b)[name]) for name, x in vars(a).items()})
    if isinstance(a, TracedArray | np.ndarray) or isinstance(b, TracedArray | np.ndarray):
        return elementwise(lambda x, y: choose(condition, x, y), a, b)
    return choose(condition, a, b)


def with_branches(function: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
    """Call a function that has `if` statements.

    A trace follows each branch and joins them on return, so the caller is traced just once.
    """
    if not is_tracing():
        return function(*args, **options)
    value, raises = explore(current_run().graph, lambda: function(*args, **options), _merge)
    current_run().raise_if(raises)
    return value


def call_untrusted(function: Callable[..., Array], *args: object) -> Array:
    """Call a stranger's function for an array. A trace refuses it if it has side effects."""
    if not is_tracing():
        return np.asarray(function(*args))
    frozen = [read_only(x) for x in args]
    returned, raises = run_on_copies(current_run().graph, function, lambda copy, _: copy(*frozen))
    current_run().raise_if(raises)
    return returned.symbols


def all_finite(values: Array) -> bool:
    if not isinstance(values, TracedArray):
        return cmath.isfinite(np.vdot(values, values)) or bool(np.isfinite(values).all())
    # Zero times infinity or NaN is NaN. A chain of these costs one instruction for each value.
    total = current_run().graph.zero
    for part in Layout(values.shape, values.dtype == complex).nodes(values):
        total = part.apply("fma", 0.0, total)
    return symbol(total.equals(0))


def rounded_sum(a: Array, b: Array) -> Array:
    """``a + b`` as NumPy rounds it. Compiled code would otherwise fuse a product into the sum."""
    if not is_tracing():
        return a + b
    with current_run().graph.exactly():
        return a + b


def array_of(entries: object) -> Array:
    """``np.array(entries)``, where the entries may be symbols."""
    return wrap(as_objects(entries)) if is_tracing() else np.array(entries)
