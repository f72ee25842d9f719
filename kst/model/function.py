"""One of the user's functions, made ready for a run.

It is traced if it can be. If not, one plain call shows the shape of its result.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from kst import budgets
from kst.engine.adapters.sparse import is_sparse
from kst.engine.ir.graph import TooLarge, TraceError, WrongTrace
from kst.engine.ir.operations import Shape
from kst.engine.trace import nearby, trace
from kst.engine.tracing.agreement import ALONG_A_RUN, Arguments, call_with, first_mismatch
from kst.engine.tracing.arithmetic import as_diagonal_if_it_is
from kst.engine.tracing.layout import Form, Layout
from kst.engine.tracing.pattern import Pattern
from kst.engine.tracing.program import TracedFunction
from kst.model.bounds import Box
from kst.model.code import numbers_buffer, parameters_buffer
from kst.model.delays.past import ANY_LAG, PAST, Past, looks_back
from kst.model.draws import Draws, NeedsMore, some_normals
from kst.model.sde import SDE, declared
from kst.model.shapes import NoiseForm, conformer
from kst.types import Array, Buffers, Parameters, UserFunction

SWAP = "If it is written as (t, y), swap its arguments: kst passes the state first."


class Start(NamedTuple):
    """A point at which the functions may be called, and the parameters there."""

    y: Array  # flat
    is_scalar: bool
    t: float
    t_end: float
    params: Parameters
    swept: frozenset[str]
    box: Box | None = None
    inputs: frozenset[str] = frozenset()  # those to vary, which never become tables
    keeps_past: bool = False  # for a function that the run does not hold


class Inputs(NamedTuple):
    """Of one call."""

    y: Array
    t: float
    params: Parameters
    extras: Parameters | None = None


class Role(NamedTuple):
    """A function that a rule calls."""

    function: UserFunction
    returns_state: bool = False
    # What kst offers it by keyword, with examples. They may depend on the functions before it.
    offers: "Callable[[Mapping[str, Function]], Parameters] | None" = None


class Tracing(NamedTuple):
    """How to trace a function."""

    form: Form
    limit: int = budgets.FUNCTION_OPERATIONS
    refusal: str = ""  # the reason not to try at all


class Caller(NamedTuple):
    """Calls a function in the style that it expects, with the parameters that it declares.

    kst's own states are flat. The function gets one of this `shape`.
    """

    role: str
    function: UserFunction
    names: list[str]
    shape: Shape
    conform: Callable[[Array], Array]  # checks the shape of a result, and flattens its state
    box: Box | None
    extras: Parameters  # examples of what it takes beside the parameters
    may_edit: bool  # its state
    lag_axes: dict[int, int]  # for `Past`

    def __call__(
        self, y: Array, t: float, params: Parameters, extras: Parameters | None = None
    ) -> Array:
        return self.conform(self.raw(self.shaped(y), t, params, extras))

    def tried(
        self, y: Array, t: float, params: Parameters, extras: Parameters | None = None
    ) -> Array | None:
        """The raw result at a point of kst's own choosing, or None if the function refuses it."""
        try:
            with np.errstate(all="ignore"):
                return self.raw(self.shaped(y.copy()), t, params, extras)
        except Exception:  # A user's function may raise anything outside its domain.
            return None

    def shaped(self, y: Array) -> Array:
        return y if len(self.shape) == 1 else y.reshape(self.shape + y.shape[1:])[()]

    def adapted(self, arguments: Arguments) -> Arguments:
        """What the function sees, plain or traced."""
        y, changed = cast(Array, arguments[0]), dict(arguments)
        if self.box:
            changed[0] = self.box.clip(y, self.shape)
        elif self.may_edit and self.shape:
            changed[0] = y.copy()
        if "rng" in self.extras:
            normals: Any = arguments["rng"]
            changed["rng"] = Draws(normals) if callable(normals) else Draws.from_array(normals)
        if self.looks_back:
            seen = cast(Array, changed[0])
            seen = seen.copy() if self.may_edit and self.shape else seen
            changed[PAST] = Past(self.role, seen, self.shape, arguments[PAST], self.lag_axes)
        return changed

    @property
    def looks_back(self) -> bool:
        return PAST in self.extras

    def raw(
        self, y: Array, t: float, params: Parameters, extras: Parameters | None = None
    ) -> Array:
        keywords = {name: params[name] for name in self.names}
        if self.box or self.extras or self.may_edit:
            given = {**self.extras, "rng": some_normals, **(extras or {})}
            own = self.adapted({0: y, **{name: given[name] for name in self.extras}})
            returned = call_with(self.function, dict([*own.items(), (1, t), *keywords.items()]))
        else:
            returned = self.function(y, t, **keywords)
        if is_sparse(returned):
            return cast(Array, returned)
        try:
            result = np.array(returned)  # a copy, since a function may reuse its output
        except ValueError as error:
            raise ValueError(
                f"`{self.role}` returned rows of unequal shapes: {returned!r}."
            ) from error
        if returned is None:
            raise ValueError(f"`{self.role}` must return numbers, but returned None.")
        if result.dtype.kind not in "biufc":
            raise TypeError(f"`{self.role}` must return numbers, not {returned!r}.")
        return result


class Clock(NamedTuple):
    """A state that moves at a constant rate."""

    state: int
    value: float
    time: float  # at which it has that value
    rate: float
    jumps: tuple[tuple[float, float], ...] = ()  # each with its time and its size

    def at(self, t: float) -> float:
        jumped = sum(size for date, size in self.jumps if date <= t)
        return self.value + self.rate * (t - self.time) + jumped

    def with_jump(self, date: float, size: float) -> "Clock":
        return self._replace(jumps=(*self.jumps, (date, size))) if abs(size) > 0 else self


@dataclass(frozen=True)
class Function:
    """If it could not be `traced`, `obstacle` says why."""

    call: Caller
    result: Layout
    traced: TracedFunction | None = None
    symbolic: dict[str, Layout] = field(default_factory=dict)  # the parameters that are its inputs
    obstacle: str = ""
    is_too_large: bool = False
    clocks: tuple[Clock, ...] = ()  # for a look at it as a function of the time

    @property
    def looks_back(self) -> bool:
        return self.call.looks_back

    @property
    def pattern(self) -> Pattern | None:
        """Of a diffusion whose result is the entries of a sparse matrix, other than a diagonal."""
        pattern = self.call.conform.pattern if isinstance(self.call.conform, NoiseForm) else None
        return pattern if pattern and not pattern.is_diagonal else None

    def probe(
        self, y: Array, t: float, params: Parameters, extras: Parameters | None = None
    ) -> Array:
        """Its value at a point that may lie outside its domain, where that is NaN."""
        if (result := self.call.tried(y, t, params, extras)) is not None:
            with suppress(ValueError):  # It has another shape there.
                return self.call.conform(result)
        return np.full(self.result.shape, np.nan)

    def check_trace(self, points: Sequence[Inputs]) -> None:
        """Raise if a plain call gives other numbers."""
        if self.traced is None:
            return
        samples = [_sample(self.call, point, self.symbolic) for point in points]
        k = first_mismatch(self.traced, lambda k: self.call(*points[k]), samples, ALONG_A_RUN)
        if k is not None:
            raise WrongTrace(
                f"The trace of `{self.call.role}` gives other numbers than the function itself at "
                f"t={points[k].t:.6g}",
                ', so the result would be wrong. Pass backend="python". If the function is pure, '
                "please report this.",
            )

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


def examine(
    role: str, given: Role, offered: Parameters, sde: SDE, start: Start, how: Tracing
) -> Function:
    """A single state may be wanted as a number or as an array: try first the form that y0 has."""
    function = given.function
    offered = {**offered, PAST: ANY_LAG} if looks_back(function) else offered
    is_checked = role in ("drift", "diffusion") and not (start.params or offered)
    if clashes := offered.keys() & start.params.keys():
        raise ValueError(f"`{role}` is given its own {clashes.pop()!r}. Rename that parameter.")
    taken = [] if is_checked else declared(role, function, {**offered, **start.params})
    names = [name for name in taken if name not in offered]
    extras = {name: offered[name] for name in taken if name in offered}
    shapes = [tuple(sde.shape.values()) if sde.shape else start.y.shape]
    if shapes == [(1,)] and not sde.shape:
        shapes.insert(not start.is_scalar, ())
    conform = conformer(role, sde, len(start.y), given.returns_state)
    calls = [
        Caller(role, function, names, shape, conform, start.box, extras, given.returns_state, {})
        for shape in shapes
    ]
    errors: list[Exception] = []
    for call in calls:
        try:
            return _trace_or_probe(call, start, how)
        except (TypeError, IndexError, AttributeError) as error:
            errors.append(error)
        except ValueError as error:
            if not _works_swapped(call, start):
                raise
            raise ValueError(f"{error} {SWAP}") from error
    if isinstance(errors[0], AttributeError):
        raise errors[0]
    kind = TypeError if isinstance(errors[0], TypeError) else ValueError
    hint = SWAP if any(_works_swapped(call, start) for call in calls) else ""
    if swept := [name for name in names if name in start.swept and not hint]:
        hint = (
            f"{swept[0]!r} is swept, so the function gets one of its values at a time. To keep "
            "some axes whole, sweep an index, and look the array up by that."
        )
    raise kind(
        f"`{role}` failed on y0, which has {len(start.y)} states ({errors[0]}). {hint}".strip()
    ) from errors[0]


def _works_swapped(call: Caller, start: Start) -> bool:
    swapped = call._replace(function=lambda y, t, **others: call.function(t, y, **others))
    if (result := swapped.tried(start.y, start.t, start.params)) is None:
        return False
    with suppress(ValueError):  # It has the wrong shape that way too.
        call.conform(result)
        return True
    return False


def _trace_or_probe(call: Caller, start: Start, how: Tracing) -> Function:
    values = {name: start.params[name] for name in call.names}
    obstacle, is_too_large = how.refusal, False
    points = [(start.y, start.t), (nearby(start.y), (2 * start.t + start.t_end) / 3)]
    if len(start.y) > budgets.STATES_CHECKED_ONCE:
        del points[0]
    for names in [] if how.refusal else _choices_of_symbols(values, start):
        fixed = {name: value for name, value in values.items() if name not in names}
        samples = [_sample(call, Inputs(y, t, values), names) for y, t in points]
        try:
            traced = trace(
                call.function, samples, fixed, how.limit, how.form, partial(_finish, call),
                call.adapted, arrays=[0, *call.extras],
            )  # fmt: skip
        except NeedsMore:
            more = some_normals(4 * np.size(cast(Array, call.extras["rng"])))
            return _trace_or_probe(call._replace(extras={**call.extras, "rng": more}), start, how)
        except TraceError as error:
            obstacle = f"`{call.role}` cannot be traced: {error}"
            if is_too_large := isinstance(error, TooLarge):
                break
        else:
            layouts = dict(
                zip(names, traced.program.arguments[2 + len(call.extras) :], strict=True)
            )
            return Function(call, traced.program.result, traced, layouts)
    if is_too_large and how.limit < budgets.FUNCTION_OPERATIONS:  # it will be tried again
        return Function(call, Layout(()), obstacle=obstacle, is_too_large=True)
    with np.errstate(all="ignore"):
        result = call(start.y.copy(), start.t, start.params)
        if isinstance(call.conform, NoiseForm) and call.conform.is_sparse:
            call.conform.pattern = Pattern.of_all(_some_results(call, start))
            result = call(start.y.copy(), start.t, start.params)
    return Function(call, Layout.of(result), obstacle=obstacle, is_too_large=is_too_large)


def _some_results(call: Caller, start: Start) -> Iterator[Array]:
    """SciPy's products leave out the entries that happen to be zero, so look in several places."""
    yield call.raw(call.shaped(start.y.copy()), start.t, start.params)
    for k, t in enumerate(np.linspace(start.t, start.t_end, 8)):
        if (result := call.tried((-2) ** (k % 4) * nearby(start.y), t, start.params)) is not None:
            yield result


def _finish(call: Caller, result: Array) -> Array:
    """Of a large diffusion matrix that is diagonal, the program keeps just the diagonal."""
    result = call.conform(result)
    is_matrix = call.role == "diffusion" and result.shape == (math.prod(call.shape),) * 2
    return as_diagonal_if_it_is(result) if is_matrix else result


def _choices_of_symbols(values: Parameters, start: Start) -> list[tuple[str, ...]]:
    """The parameters to keep symbolic, so that their values decide nothing: most first."""
    numeric = {name for name, value in values.items() if _is_numeric(value)}
    reals = {name for name in numeric if isinstance(values[name], float | complex)}
    needed = (start.swept | start.inputs).intersection(values)
    return list(dict.fromkeys(tuple(sorted(needed | more)) for more in (numeric, reals, needed)))


def _sample(call: Caller, at: Inputs, symbolic: Iterable[str]) -> Arguments:
    extras = [(name, (at.extras or {}).get(name, x)) for name, x in call.extras.items()]
    params = [(name, at.params[name]) for name in symbolic]
    return dict([(0, call.shaped(at.y.copy())), (1, np.float64(at.t)), *extras, *params])


def _is_numeric(value: object) -> bool:
    """Whether it can be a symbol. Arrays of integers are mostly indices, and so structure."""
    if type(value) is np.ndarray:
        return value.dtype in (float, complex) and 0 < value.size <= budgets.SYMBOLIC_PARAMETER
    return isinstance(value, int | float | complex | np.number) and not isinstance(value, bool)
