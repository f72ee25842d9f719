"""sdeint's arguments, checked with just the calls to `f` and `G` that sdeint makes."""

import numbers
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from kst.sdeint.errors import BadType, BadValue, NotAnArray, SDEValueError
from kst.step.scheme import Equation
from kst.types import Array, Reals, UserFunction

Times = Sequence[float] | Reals
Diffusion = UserFunction | Sequence[UserFunction]  # a matrix, or a function for each column


class DropInProblem(NamedTuple):
    """`f` and `G` take and return arrays."""

    f: UserFunction
    G: Diffusion
    y0: Array
    tspan: Times
    m: int

    @property
    def mean_step(self) -> float:
        return (self.tspan[len(self.tspan) - 1] - self.tspan[0]) / (len(self.tspan) - 1)

    @property
    def matrix(self) -> UserFunction:
        """The diffusion as one function."""
        return self.G if callable(self.G) else partial(_side_by_side, self.G)


def _side_by_side(columns: Sequence[UserFunction], y: Array, t: float) -> Array:
    if not len(columns):
        return np.empty((len(y), 0))
    return np.array([np.array(column(y, t)) for column in columns]).T


class DirectEquation(Equation):
    """Calls the user's functions with nothing between, so that they see just what sdeint passes."""

    is_additive = is_diagonal = is_decoupled = False

    def __init__(self, problem: DropInProblem):
        self.n, self.m = len(problem.y0), problem.m
        self._f, self._G, self._matrix = problem.f, problem.G, problem.matrix

    def drift(self, y: Array, t: float) -> Array:
        return self._f(y, t)

    def diffusion(self, y: Array, t: float) -> Array:
        return self._matrix(y, t)

    def column(self, k: int, y: Array, t: float) -> Array:
        return self._G(y, t)[:, k] if callable(self._G) else self._G[k](y, t)

    def derivative(self, word: Sequence[int], y: Array, t: float) -> NoReturn:
        raise TypeError("sdeint's schemes take no derivatives.")

    def vanishes(self, word: Sequence[int]) -> bool:
        return False


def checked(f: UserFunction, G: Diffusion, y0: ArrayLike, tspan: Times) -> DropInProblem:
    _check_times(tspan)
    t0, start = tspan[0], _start(y0)
    if not callable(f):
        raise BadType(f"f must be a function of (y, t), not a {type(f).__name__}.")
    if isinstance(y0, numbers.Number):
        if not callable(G):
            raise BadType("With a scalar y0, G must be one function of (y, t).")
        f, G = _on_arrays(f, y0, t0, start.dtype, 1), _on_arrays(G, y0, t0, start.dtype, 2)
    drift, d = f(start, t0), len(start)
    if not hasattr(drift, "__len__") or getattr(drift, "ndim", 1) == 0:
        raise BadType(f"f must return an array of shape ({d},), like y0; got {drift!r}.")
    if len(drift) != d:
        raise SDEValueError(f"f must return shape ({d},), like y0; got {np.shape(drift)}.")
    G, m = (G, _count_noises(G(start, t0), d)) if callable(G) else _columns(G, start, t0)
    if not hasattr(drift, "shape"):
        raise BadType(f"f must return an array, not a {type(drift).__name__}: use np.array(...).")
    if np.size(drift) != d:
        raise BadValue(f"f must return shape ({d},), like y0; got {drift.shape}.")
    if drift.ndim > 1 and d > 1:
        raise BadValue(f"f must return shape ({d},), like y0; got {drift.shape}. Use .ravel().")
    return DropInProblem(f, G, start, tspan, m)


def _check_times(tspan: Times) -> None:
    times = np.asarray(tspan)
    if times.ndim != 1 or len(times) < 2:
        raise BadValue(
            f"tspan must be a 1-D sequence of at least 2 times; got shape {times.shape}."
        )
    steps = times[1:] - times[:-1]
    least, most = steps.min(), steps.max()
    if not abs(least - most) <= 1e-8 + 1e-5 * abs(most):
        raise SDEValueError(
            f"tspan must be equally spaced, but its steps range from {least} to {most}. "
            "`kst.solve` takes any spacing."
        )


def _start(y0: object) -> Array:
    start = np.array([y0] if isinstance(y0, numbers.Number) else y0)
    if start.ndim != 1:
        error = BadValue if start.ndim else BadType
        raise error(f"y0 must be a number or a 1-D sequence; got {y0!r:.100}.")
    return start.astype(float) if start.dtype.kind in "iub" else start


def _on_arrays(
    function: UserFunction, y0: object, t0: float, dtype: DTypeLike, ndim: int
) -> UserFunction:
    """With a scalar y0, a function that answers with a number is given numbers."""
    if not isinstance(function(y0, t0), numbers.Number):
        return function
    return lambda y, t: np.array(function(y[0], t), dtype=dtype, ndmin=ndim)


def _count_noises(matrix: object, d: int) -> int:
    if not hasattr(matrix, "shape"):
        raise NotAnArray(
            f"G must return an array of shape ({d}, m), not a {type(matrix).__name__}."
        )
    if len(matrix.shape) != 2 or matrix.shape[0] != d:
        raise SDEValueError(
            f"G must return shape ({d}, m), for m noises; got {matrix.shape}. "
            "For one independent noise in each equation, return np.diag(...)."
        )
    return matrix.shape[1]


def _columns(G: Sequence[UserFunction], y0: Array, t0: float) -> tuple[Diffusion, int]:
    if not np.iterable(G):
        raise BadType(f"G must be a function of (y, t), or a list of them; got {G!r}.")
    columns = tuple(G)
    for k, column in enumerate(columns):
        if not callable(column):
            raise SDEValueError(
                "G must be a function of (y, t), or a list of them, even if constant."
            )
        if (shape := np.shape(column(y0, t0))) != y0.shape:
            raise SDEValueError(f"G[{k}] must return shape {y0.shape}, like y0; got {shape}.")
    return columns, len(columns)


def check_given(name: str, given: object, shape: tuple[int, ...]) -> None:
    if given is not None and getattr(given, "shape", None) != shape:
        found = getattr(given, "shape", f"a {type(given).__name__}")
        raise SDEValueError(f"{name} must be an array of shape {shape}; got {found}.")
