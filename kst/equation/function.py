"""One of the user's functions, made ready for a run.

It is traced if it can be. If not, one plain call shows the shape of its result.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kst import budgets
from kst.engine.graph import TraceError
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.program import TracedFunction
from kst.engine.tracing.trace import Arguments, nearby, trace
from kst.equation.code import numbers_buffer, parameters_buffer
from kst.equation.sde import declared
from kst.types import Array, Buffers, Parameters, UserFunction


class Start(NamedTuple):
    """A point at which the functions may be called, and the parameters there."""

    y: Array
    is_scalar: bool
    t: float
    t_end: float
    params: Parameters
    swept: frozenset[str]


class Caller(NamedTuple):
    """Calls a function in the style that it expects, with the parameters that it declares."""

    role: str
    function: UserFunction
    names: list[str]
    takes_scalar: bool

    def __call__(self, y: Array, t: float, params: Parameters) -> Array:
        keywords = {name: params[name] for name in self.names}
        returned = self.function(y[0] if self.takes_scalar else y, t, **keywords)
        try:
            result = np.array(returned)  # a copy, since a function may reuse its output
        except ValueError as error:
            raise ValueError(
                f"`{self.role}` returned rows of unequal shapes: {returned!r}."
            ) from error
        if result.dtype.kind not in "biufc":
            raise TypeError(f"`{self.role}` must return numbers, not {returned!r}.")
        return result


@dataclass(frozen=True)
class Function:
    """If it could not be `traced`, `obstacle` says why."""

    call: Caller
    result: Layout
    traced: TracedFunction | None = None
    symbolic: dict[str, Layout] = field(default_factory=dict)  # the parameters that are its inputs
    obstacle: str = ""

    def buffers(self, params: Parameters, swept: Mapping[str, Array]) -> Buffers:
        """The numbers that its program reads. `swept` has a value for each row of parameters."""
        if self.traced is None:
            return {}
        rows = max((len(swept[name]) for name in self.symbolic if name in swept), default=1)
        columns = [np.empty((rows, 0))]
        for name, layout in self.symbolic.items():
            flat = layout.flatten(swept.get(name, params[name])).reshape(-1, layout.size)
            columns.append(np.broadcast_to(flat, (rows, layout.size)))
        return {
            numbers_buffer(self.call.role): self.traced.numbers,
            parameters_buffer(self.call.role): np.ascontiguousarray(np.hstack(columns)).ravel(),
        }


def examine(role: str, function: UserFunction, start: Start) -> Function:
    """A single state may be wanted as a number or as an array: try first the form that y0 has."""
    is_checked = role in ("drift", "diffusion") and not start.params  # by `SDE`
    names = [] if is_checked else declared(role, function, start.params)
    styles = [start.is_scalar, not start.is_scalar] if len(start.y) == 1 else [False]
    errors = []
    for takes_scalar in styles:
        try:
            return _trace_or_probe(Caller(role, function, names, takes_scalar), start)
        except (TypeError, IndexError, AttributeError) as error:
            errors.append(error)
    if isinstance(errors[0], AttributeError):
        raise errors[0]
    kind = TypeError if isinstance(errors[0], TypeError) else ValueError
    raise kind(
        f"`{role}` failed on y0, which has {len(start.y)} states ({errors[0]}). "
        "If it is written as (t, y), swap its arguments: kst passes the state first."
    ) from errors[0]


def _trace_or_probe(call: Caller, start: Start) -> Function:
    values = {name: start.params[name] for name in call.names}
    obstacle = f"the equation has more than {budgets.TRACED_STATES:,} states"
    fits = len(start.y) <= budgets.TRACED_STATES
    for names in _choices_of_symbols(values, start.swept) if fits else []:
        symbolic = {name: values[name] for name in names}
        fixed = {name: value for name, value in values.items() if name not in names}
        try:
            traced = trace(call.function, list(_samples(call, start, symbolic)), fixed)
        except TraceError as error:
            obstacle = f"`{call.role}` cannot be traced: {error}"
        else:
            layouts = {name: Layout.of(value) for name, value in symbolic.items()}
            return Function(call, traced.program.result, traced, layouts)
    with np.errstate(all="ignore"):
        result = call(start.y.copy(), start.t, start.params)
    return Function(call, Layout.of(result), obstacle=obstacle)


def _choices_of_symbols(values: Parameters, swept: frozenset[str]) -> list[tuple[str, ...]]:
    """The parameters to keep symbolic, so that their values decide nothing: most first."""
    numeric = {name for name, value in values.items() if _is_numeric(value)}
    reals = {name for name in numeric if isinstance(values[name], float | complex)}
    needed = swept.intersection(values)
    return list(dict.fromkeys(tuple(sorted(needed | more)) for more in (numeric, reals, needed)))


def _samples(call: Caller, start: Start, params: Parameters) -> Iterator[Arguments]:
    """The arguments of two plain calls, against which the trace is checked."""
    for y, t in (start.y, start.t), (nearby(start.y), (2 * start.t + start.t_end) / 3):
        state = y[0] if call.takes_scalar else y.copy()
        yield dict([(0, state), (1, np.float64(t)), *params.items()])


def _is_numeric(value: object) -> bool:
    """Whether it can be a symbol. Arrays of integers are mostly indices, and so structure."""
    if type(value) is np.ndarray:
        return value.dtype.kind in "fc" and 0 < value.size <= budgets.SYMBOLIC_PARAMETER
    return isinstance(value, int | float | complex | np.number) and not isinstance(value, bool)
