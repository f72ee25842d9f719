"""Small linear systems, by Gaussian elimination with the choice of pivots in the graph."""

import math
from typing import Any

import numpy as np

from kst import budgets
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import TracedArray, as_array, as_objects, concrete, wrap
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.symbols import Scalar, choose, real_part, truth

Row = list[Any]  # of symbols and numbers


def solve(a: object, b: object) -> Any:
    matrix, given = _square(a), as_array(b)
    if given.ndim not in (1, 2) or len(given) != len(matrix):
        raise TraceError("this use of `solve` cannot be traced")
    if not matrix.is_symbolic:
        return as_array(np.linalg.inv(concrete(matrix))) @ given
    return eliminate(matrix * 1.0, given * 1.0)


def eliminate(matrix: Any, given: Any, raises: bool = True) -> Any:
    """Solve a system of floating-point numbers. If it is singular, Python `raises`."""
    sides = as_objects(given).reshape(len(matrix), -1)
    rows, _ = _triangular(np.hstack([as_objects(matrix), sides]).tolist())
    n, found = len(rows), np.empty(sides.shape, object)
    for i in reversed(range(n)):
        if raises:
            current_branch().raise_if(~truth(rows[i][i]))
        for k in range(sides.shape[1]):
            known = sum(rows[i][j] * found[j, k] for j in range(i + 1, n))
            found[i, k] = (rows[i][n + k] - known) / rows[i][i]
    return wrap(found.reshape(given.shape))


def inv(a: object) -> Any:
    return solve(a, np.eye(len(_square(a))))


def det(a: object) -> Any:
    rows, sign = _triangular(as_objects(_square(a) * 1.0).tolist(), may_be_singular=True)
    return math.prod((row[i] for i, row in enumerate(rows)), start=sign)


def _square(a: object) -> TracedArray:
    matrix = as_array(a)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise TraceError("only one square matrix at a time can be traced")
    if matrix.is_symbolic and len(matrix) > budgets.SOLVED_SIZE:
        raise TraceError(f"it solves more than {budgets.SOLVED_SIZE} linear equations at once")
    return matrix


def _triangular(rows: list[Row], may_be_singular: bool = False) -> tuple[list[Row], Any]:
    """Eliminate below the diagonal. Also returns the sign of the exchanges of rows."""
    sign: Scalar = np.float64(1)
    rows = [list(wrap(row)) for row in rows]
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            is_larger = real_part(abs(rows[i][k]) > abs(rows[k][k]))
            swap = is_larger.apply("seam") > 0
            pairs = list(zip(rows[i][k:], rows[k][k:], strict=True))
            rows[k][k:] = [choose(swap, x, y) for x, y in pairs]
            rows[i][k:] = [choose(swap, y, x) for x, y in pairs]
            sign = choose(swap, -sign, sign)  # type: ignore[operator]
        pivot, divisor = rows[k], rows[k][k]
        if may_be_singular:  # Below a zero pivot all is zero, and nothing is to be eliminated.
            divisor = choose(real_part(divisor == 0).apply("seam") > 0, np.float64(1), divisor)
        for row in rows[k + 1 :]:
            factor = row[k] / divisor
            row[k + 1 :] = [
                x - factor * y for x, y in zip(row[k + 1 :], pivot[k + 1 :], strict=True)
            ]
    return rows, sign
