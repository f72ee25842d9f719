"""One of the user's functions, made ready for a run: traced if it can be, else probed."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kst.engine.graph import TraceError
from kst.engine.tracing.trace import Form, Layout, Trace, nearby, trace
from kst.equation.sde import declared

MAX_SYMBOLIC_PARAMETER = 256  # a longer array is a table


class Start(NamedTuple):
    """A point at which the functions may be called, and the parameters there."""

    y: Any
    is_scalar: bool
    t: float
    t_end: float
    params: Mapping[str, Any]
    swept: frozenset[str]


class FunctionForm(NamedTuple):
    """All of a traced function on which machine code depends."""

    form: Form
    parameters: int
    is_swept: bool


class Function:
    """Calls a function in the style that it expects. Without a `trace`, `obstacle` says why."""

    def __init__(self, role: str, function: Callable[..., Any], start: Start):
        self.role, self.function = role, function
        is_known = role != "stop" and not start.params  # `SDE` has checked it
        self.names = [] if is_known else declared(role, function, start.params)
        self.is_swept = not start.swept.isdisjoint(self.names)
        self.trace: Trace | None = None
        self.obstacle = ""
        styles = [start.is_scalar, not start.is_scalar] if len(start.y) == 1 else [False]
        for self.takes_scalar in styles:
            if self._try_tracing(start):
                return
            with suppress(TypeError, IndexError, AttributeError), np.errstate(all="ignore"):
                self.result = Layout.of(self(start.y.copy(), start.t, start.params))
                return
            self.obstacle = ""
        self.takes_scalar = styles[0]
        try:
            self.result = Layout.of(self(start.y.copy(), start.t, start.params))
        except (TypeError, IndexError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"`{role}` failed on y0, which has {len(start.y)} states ({error}). "
                "If it is written as (t, y), swap its arguments: kst passes the state first."
            ) from error

    def __call__(self, y: Any, t: float, params: Mapping[str, Any]) -> Any:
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

    def _try_tracing(self, start: Start) -> bool:
        """Keep the parameters symbolic where possible, so that their values decide nothing."""
        values = {name: start.params[name] for name in self.names}
        numeric = [name for name, value in values.items() if _is_numeric(value)]
        reals = [name for name in numeric if isinstance(values[name], float | complex)]
        swept = [name for name in values if name in start.swept]
        points = [(start.y, start.t), (nearby(start.y), (2 * start.t + start.t_end) / 3)]
        for names in dict.fromkeys(tuple(sorted({*x, *swept})) for x in (numeric, reals, [])):
            symbolic = {name: values[name] for name in names}
            samples = [
                {0: y[0] if self.takes_scalar else y.copy(), 1: np.float64(t), **symbolic}
                for y, t in points
            ]
            fixed = {name: value for name, value in values.items() if name not in names}
            try:
                self.trace = trace(self.function, samples, fixed)
            except TraceError as error:
                self.obstacle = f"`{self.role}` cannot be traced: {error}"
                continue
            self.obstacle, self.result = "", self.trace.form.result
            self.layouts = {name: Layout.of(value) for name, value in symbolic.items()}
            return True
        return False

    @property
    def form(self) -> FunctionForm | None:
        if self.trace is None:
            return None
        parameters = sum(layout.size for layout in self.layouts.values())
        return FunctionForm(self.trace.form, parameters, self.is_swept)

    def buffers(self, params: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
        """The numbers that its program reads. `swept` has a value for each row of parameters."""
        assert self.trace
        rows = len(next(iter(swept.values()))) if self.is_swept and swept else 1
        columns = [np.empty((rows, 0))]
        for name, layout in self.layouts.items():
            flat = layout.flatten(swept.get(name, params[name])).reshape(-1, layout.size)
            columns.append(np.broadcast_to(flat, (rows, layout.size)))
        parameters = np.ascontiguousarray(np.hstack(columns)).ravel()
        return {f"{self.role}_numbers": self.trace.numbers, f"{self.role}_parameters": parameters}


def _is_numeric(value: Any) -> bool:
    """Whether it can be a symbol. Arrays of integers are mostly indices, and so structure."""
    if type(value) is np.ndarray:
        return value.dtype.kind in "fc" and 0 < value.size <= MAX_SYMBOLIC_PARAMETER
    return isinstance(value, int | float | complex | np.number) and not isinstance(value, bool)
