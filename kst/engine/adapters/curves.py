"""Stand-ins for SciPy's interpolators. On symbols, each becomes a table of polynomials."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kst.engine.adapters.patches import Partition, Patches
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arithmetic import call, elementwise
from kst.engine.tracing.arrays import StandIn, TracedArray, as_array, concrete, is_symbolic, wrap
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.functions import where
from kst.engine.tracing.lookups import interp, searchsorted
from kst.engine.tracing.symbols import Substitute, real_part, symbol, truth
from kst.types import Reals


def interpolator(value: object) -> "Interpolator | None":
    methods = next(
        (METHODS[x.__name__] for x in type(value).__mro__ if x.__name__ in METHODS), None
    )
    return Interpolator(value, methods) if methods else None


class Interpolator(StandIn):
    def __init__(self, original: object, methods: dict[str, Substitute]):
        self._original, self._methods = original, methods

    def __call__(self, *args: object, **options: object) -> Any:
        return self.__getattr__("__call__")(*args, **options)

    def __getattr__(self, name: str) -> Substitute:
        if name.startswith("_") and name != "__call__":
            raise AttributeError(name)
        if name not in {*self._methods, "derivative", "antiderivative", "integrate", "integral"}:
            raise TraceError(f"an interpolator's `{name}` cannot be traced")

        def method(*args: object, **options: object) -> Any:
            if not is_symbolic([args, list(options.values())]):
                plain = {key: concrete(x) for key, x in options.items()}
                result = getattr(self._original, name)(*concrete(args), **plain)
                return interpolator(result) or wrap(result)
            if name not in self._methods:
                raise TraceError(f"an interpolator's `{name}` cannot be traced")
            return self._methods[name](self._original, *args, **options)

        return method


def _clipped(x: object, grid: Reals) -> Any:
    return call(np.minimum, call(np.maximum, x, grid[0]), grid[-1])


def _is_outside(x: TracedArray, grid: Reals) -> Any:
    """Marked as a seam, since a path has no business there."""

    def test(one: float) -> bool:
        return symbol(real_part((one < grid[0]) | (one > grid[-1])).apply("seam") > 0)

    return elementwise(lambda one: test(symbol(real_part(one))), x)


def _refuse_outside(is_outside: object) -> None:
    current_branch().raise_if(truth(as_array(is_outside).any()))


def _filled(is_outside: object, fill: object, values: object) -> Any:
    mask, found = as_array(is_outside), as_array(values)
    return where(mask.reshape(mask.shape + (1,) * (found.ndim - mask.ndim)), fill, found)


def _along(axis: int, x: TracedArray, values: Any) -> Any:
    """SciPy puts the axes of `x` where the table had its own."""
    own = list(range(x.ndim))
    return np.moveaxis(values, own, [k + axis for k in own]) if axis else values


def _extrapolated(curve: Patches, x: TracedArray, edges: Reals, how: object) -> Any:
    if how == "periodic":
        x = edges[0] + (x - edges[0]) % (edges[-1] - edges[0])
    nan = np.nan * curve.coefficients.flat[0]  # real or complex
    values = curve(x) if how else _filled(_is_outside(x, edges), nan, curve(x))
    is_step = curve.coefficients.shape[1] == 1  # which would not hand a NaN on
    return _filled(np.isnan(x), nan, values) if is_step else values


def _domain(knots: Reals, degree: int) -> Reals:
    return knots[degree : len(knots) - degree]


def _polynomials(spline: Any, x: object, nu: int = 0) -> Any:
    spline, points = spline.derivative(nu) if nu else spline, as_array(x)
    if spline.x[0] > spline.x[-1]:
        raise TraceError("its breakpoints fall")
    if np.isinf(spline.c).any():
        raise TraceError("its table has an infinite entry")
    degree = len(spline.c) - 1
    cells = Partition.between(spline.x, degree > 1 and type(spline).__name__ != "PPoly")
    curve = Patches.of_curve(
        cells, degree, lambda at, k: np.moveaxis(spline(at, k, extrapolate=True), spline.axis, 0)
    )
    return _along(spline.axis, points, _extrapolated(curve, points, spline.x, spline.extrapolate))


def _b_spline(spline: Any, x: object, nu: int = 0) -> Any:
    spline, points = spline.derivative(nu) if nu else spline, as_array(x)
    curve = Patches.of_b_splines([spline.t], spline.c, [spline.k])
    values = _extrapolated(curve, points, _domain(spline.t, spline.k), spline.extrapolate)
    return _along(spline.axis, points, values)


def _fitted_spline(spline: Any, x: object, nu: int = 0) -> Any:
    knots, weights, degree = (spline.derivative(nu) if nu else spline)._eval_args
    curve, points = Patches.of_b_splines([knots], weights, [degree]), as_array(x)
    edges = _domain(knots, degree)
    if spline.ext == 2:
        _refuse_outside(_is_outside(points, edges))
    if spline.ext == 1:
        return where((points < edges[0]) | (points > edges[-1]), 0.0, curve(points))
    return curve(_clipped(points, edges) if spline.ext == 3 and not nu else points)


def _nearest(grid: Reals, x: TracedArray) -> Any:
    """The index of a point of the grid, rounded as `RegularGridInterpolator` rounds it."""
    cell = searchsorted(grid[1:-1], x, "right") if len(grid) > 2 else 0
    return cell + ((x - as_array(grid)[cell]) / as_array(np.diff(grid))[cell] > 0.5)


def _interp1d(table: Any, x: object) -> Any:
    points, grid = as_array(x), table.x
    rows = as_array(np.moveaxis(table.y, table.axis, 0))
    extrapolates = isinstance(table.fill_value, str)
    values = _between_rows(table, rows, points, extrapolates)
    if table.bounds_error:
        _refuse_outside(_is_outside(points, grid))
    elif not extrapolates:
        fills = table.fill_value if isinstance(table.fill_value, tuple) else [table.fill_value] * 2
        values = _filled(points < grid[0], np.asarray(fills[0], rows.dtype), values)
        values = _filled(points > grid[-1], np.asarray(fills[1], rows.dtype), values)
    return _along(table.axis % rows.ndim, points, values)


def _between_rows(table: Any, rows: TracedArray, points: TracedArray, extrapolates: bool) -> Any:
    grid, kind = table.x, table._kind
    if kind == "linear":
        is_regular = np.diff(grid).all() and np.isfinite(table.y).all() and len(grid) > 1
        is_numpys = {grid.dtype, table.y.dtype} <= {np.dtype(float), np.dtype(int)}
        is_one_curve = rows.ndim == 1 and rows.dtype.kind == "f" and not extrapolates
        if is_one_curve and (is_regular or is_numpys):
            return interp(points, grid, rows)
        return (
            _linear([grid], concrete(rows))(points) if is_regular else _chords(grid, rows, points)
        )
    if kind == "spline":
        if np.isnan(grid).any() or np.isnan(table.y).any():
            raise TraceError("its spline is through a NaN")
        spline = table._spline
        weights = spline.c.reshape(len(spline.c), *rows.shape[1:])
        curve = Patches.of_b_splines([spline.t], weights, [spline.k])
        return _extrapolated(curve, points, grid, how=True)
    if kind == "nearest":
        return rows[as_array(searchsorted(grid[1:] / 2 + grid[:-1] / 2, points))]
    if kind == "previous" and not extrapolates:
        return rows[as_array(np.maximum(searchsorted(grid, points, "right") - 1, 0))]
    if kind == "next" and not extrapolates:
        return rows[as_array(np.minimum(searchsorted(grid, points), len(grid) - 1))]
    raise TraceError(f"`interp1d` of the kind {kind!r} cannot be traced")


def _chords(grid: Reals, rows: TracedArray, x: TracedArray) -> Any:
    """For a table with jumps or gaps, where it matters that a knot belongs to the cell before."""
    if np.isinf(concrete(rows)).any() or len(grid) < 2 or not np.diff(grid)[[0, -1]].all():
        raise TraceError("its table has an infinite entry, or no width at an end")
    cell, across = as_array(searchsorted(grid[1:-1], x)), (1,) * (rows.ndim - 1)
    slopes = np.diff(concrete(rows), axis=0) / np.diff(grid).reshape(-1, *across)
    offsets = as_array(x - as_array(grid * 1.0)[cell]).reshape(x.shape + across)
    return as_array(slopes)[cell] * offsets + rows[cell]


def _linear(grids: Sequence[Reals], values: Reals) -> Patches:
    return Patches.of_b_splines(
        [np.pad(grid, 1, "edge") for grid in grids], values, [1] * len(grids)
    )


def _surface(spline: Any, x: object, y: object, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    if dx or dy:
        raise TraceError("the derivatives of a surface cannot be traced")
    *knots, weights = spline.tck
    shape = [len(t) - k - 1 for t, k in zip(knots, spline.degrees, strict=True)]
    surface = Patches.of_b_splines(knots, weights.reshape(shape), spline.degrees)
    first, second = as_array(x), as_array(y)
    if grid:
        if first.size > 1 or second.size > 1:
            raise TraceError("a surface on a grid of points cannot be traced; use its `ev`")
        first, second = first.reshape(1, 1), second.reshape(1, 1)
    return surface(_clipped(first, knots[0]), _clipped(second, knots[1]))


def _on_a_grid(table: Any, xi: object) -> Any:
    grids = [np.asarray(grid, float) for grid in table.grid]
    if isinstance(xi, tuple):
        point = [as_array(x) for x in xi]
    else:
        given = as_array(xi)
        given = given.reshape(-1, len(grids)) if given.ndim == 1 else given
        point = [given[..., k] for k in range(len(grids))]
    if table.method == "linear":
        values = _linear(grids, np.asarray(table.values) * 1.0)(*point)
    elif table.method == "nearest":
        sizes = table.values.shape
        flat = sum(
            _nearest(g, x) * int(np.prod(sizes[k + 1 : len(grids)]))
            for k, (g, x) in enumerate(zip(grids, point, strict=True))
        )
        values = as_array(table.values.reshape(-1, *sizes[len(grids) :]))[flat]
    elif spline := getattr(table, "_spline", None):
        values = Patches.of_b_splines(spline.t, spline.c, spline.k)(*point)
    else:
        raise TraceError(f"`RegularGridInterpolator` by {table.method!r} cannot be traced")
    is_outside: Any = False
    is_nan: Any = False
    for grid, x in zip(grids, point, strict=True):
        is_outside, is_nan = _is_outside(x, grid) | is_outside, np.isnan(x) | is_nan
    if table.bounds_error:
        _refuse_outside(is_outside | is_nan)
        return values
    if table.fill_value is not None:
        values = _filled(is_outside, table.fill_value, values)
    return _filled(is_nan, np.nan, values)


# By the name of a class or of its base
METHODS: dict[str, dict[str, Substitute]] = {
    "PPoly": {"__call__": _polynomials},
    "BSpline": {"__call__": _b_spline},
    "UnivariateSpline": {"__call__": _fitted_spline},
    "interp1d": {"__call__": _interp1d},
    "BivariateSpline": {
        "__call__": _surface,
        "ev": lambda spline, xi, yi, dx=0, dy=0: _surface(spline, xi, yi, dx, dy, grid=False),
    },
    "RegularGridInterpolator": {"__call__": _on_a_grid},
}
