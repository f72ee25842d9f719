"""Newton's method, for code that runs plain, traced or stacked."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kst.engine.control import Record, array_of, layout_of, where, while_true
from kst.engine.ir.graph import TraceError
from kst.engine.stacked import Stacked, is_stacking, plain
from kst.engine.tracing import linalg
from kst.engine.tracing.branches import is_tracing
from kst.engine.tracing.layout import Layout
from kst.engine.transform.derivative import Derivative
from kst.types import Array

MOST_ITERATIONS = 30
# Of the residual, as a share of the terms that it is made of. One more iteration follows.
TOLERANCE = 1e-8
DIFFERENCE = 1e-7
TINY = 1e-290  # a state that has decayed below it is losing its digits

Residual = Callable[[Array], Array]


def root(residual: Residual, guess: Array) -> Array:
    """Where the residual is zero, or NaN if that is not found."""
    if guess.dtype == complex:
        return _as_complex(root(lambda x: _as_reals(residual(_as_complex(x))), _as_reals(guess)))

    def iterate(search: Record) -> Record:
        value, slopes = _linearised(residual, search.x)
        sizes = np.abs(slopes) @ (np.abs(search.x) + np.abs(guess))
        is_found = np.all(np.abs(value) <= TOLERANCE * sizes + TINY)
        x = search.x - _solved(slopes, value)
        left = where(is_found | ~np.all(np.isfinite(x)), 0.0, search.left - 1)
        return Record(x=x, left=left, is_found=1.0 * is_found)

    search = Record(x=guess, left=float(MOST_ITERATIONS), is_found=0.0)
    search = while_true(lambda search: search.left > 0, iterate, search, is_likely=True)
    return where(search.is_found > 0, search.x, search.x + np.nan)


def _as_reals(z: Array) -> Array:
    return array_of([*z.real, *z.imag])


def _as_complex(x: Array) -> Array:
    return x[: len(x) // 2] + 1j * x[len(x) // 2 :]


def _linearised(residual: Residual, x: Array) -> tuple[Array, Array]:
    """The residual and its Jacobian, which is exact in a trace."""
    value = residual(x)
    if not is_tracing():
        return value, array_of(list(map(partial(_difference, residual, x, value), range(len(x))))).T
    layout = layout_of(x)
    if layout.is_whole:
        raise TraceError("it solves an equation among large arrays")
    rows = layout.nodes(value)
    along = [Derivative({node: node.graph.one}) for node in layout.nodes(x)]
    return value, Layout((len(x), len(x))).symbols([d(row) for row in rows for d in along])


def _difference(residual: Residual, x: Array, value: Array, k: int) -> Array:
    size = np.abs(x[k]) + np.minimum(np.abs(value[k]), np.max(np.abs(x)) + 1.0 * (x[k] == 0))
    nudge = DIFFERENCE * where(size > TINY, size, 1.0)
    return (residual(x + nudge * (np.arange(len(x)) == k)) - value) / nudge


def _solved(matrix: Any, vector: Array) -> Any:
    """Not finite if the matrix is singular."""
    if is_tracing():
        return linalg.eliminate(matrix, vector, raises=False)
    if is_stacking():
        a, b = np.moveaxis(plain(matrix), -1, 0), np.moveaxis(plain(vector), -1, 0)
        is_regular = np.abs(np.linalg.slogdet(np.nan_to_num(a))[0]) > 0
        a = np.where(is_regular[:, None, None], a, np.eye(len(vector)))
        found = np.linalg.solve(a, b[..., None])[..., 0]
        return Stacked(np.where(is_regular, found.T, np.nan))
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return vector + np.nan
