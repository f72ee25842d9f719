"""Stand-ins for the SciPy functions that make interpolators, which may be given parameters.

Such an interpolator is linear in the values that it goes through. So it is their sum, each times
the interpolator that is 1 at its own knot and 0 at the others: its cardinal function.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kst.engine.adapters.curves import interpolator
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import StandIn, TracedArray, as_array, concrete, is_symbolic
from kst.engine.tracing.symbols import Substitute

# By the place of the values among their arguments
MAKERS = {
    "CubicSpline": 1,
    "make_interp_spline": 1,
    "interp1d": 1,
    "RegularGridInterpolator": 1,
    "RectBivariateSpline": 2,
}
LINEAR_OPTIONS = {"bc_type", "extrapolate", "k", "kind", "bounds_error", "fill_value", "method"}
LINEAR_METHODS = {"linear", "nearest"}  # on a grid


def is_interpolator_maker(value: object) -> bool:
    module = sys.modules.get("scipy.interpolate")
    return module is not None and any(value is getattr(module, name) for name in MAKERS)


class InterpolatorMaker(StandIn):
    def __call__(self, *args: object, **options: object) -> Any:
        name, place = self._original.__name__, MAKERS[self._original.__name__]
        if is_symbolic([args[:place], args[place + 1 :], list(options.values())]):
            raise TraceError(f"`{name}` can be traced only with fixed knots and options")
        options = {key: concrete(x) for key, x in options.items()}
        if not is_symbolic(args):
            return interpolator(self._original(*concrete(args), **options))
        knots, values = concrete(args[:place]), as_array(args[place])
        if name == "RectBivariateSpline" and options.keys() <= {"kx", "ky"} and len(args) == 3:
            return _Surface(knots, values, [options.get(x, 3) for x in ("kx", "ky")])
        if not _keeps_it_linear(options) or len(args) > 2:
            raise TraceError(f"`{name}` of parameters cannot be traced with these options")
        shape = values.shape[: len(knots[0]) if name == "RegularGridInterpolator" else 1]
        identity = np.eye(math.prod(shape)).reshape(*shape, -1)
        along = {"axis": 0} if name == "interp1d" and values.ndim == 1 else {}
        cardinal = interpolator(self._original(*knots, identity, **options, **along))
        if name == "interp1d" and values.ndim > 1:
            raise TraceError("`interp1d` of parameters can be traced only for one curve")
        return _Combination(
            cardinal, values.reshape(identity.shape[-1], *values.shape[len(shape) :])
        )


def _keeps_it_linear(options: dict[str, object]) -> bool:
    """A number for an end or for the outside would add a constant."""
    are_words = all(isinstance(options.get(x), str | None) for x in ("bc_type", "fill_value"))
    is_on_a_grid = options.get("method", "linear") in LINEAR_METHODS
    return options.keys() <= LINEAR_OPTIONS and are_words and is_on_a_grid


class _Combination(StandIn):
    def __init__(self, cardinal: Any, values: TracedArray):
        self._original, self._values = cardinal, values

    def __call__(self, *args: object, **options: object) -> Any:
        return self._through(self._original, *args, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(self._through, getattr(self._original, name))

    def _through(self, method: Substitute, *args: object, **options: object) -> Any:
        found = method(*args, **options)
        return _Combination(found, self._values) if callable(found) else found @ self._values


class _Surface(StandIn):
    """A product of two splines, which is what FITPACK makes for odd degrees."""

    def __init__(self, knots: Any, values: TracedArray, degrees: list[Any]):
        from scipy.interpolate import make_interp_spline

        if not all(degree % 2 for degree in degrees):
            raise TraceError("a surface of parameters can be traced only for odd degrees")
        self._original, self._values = [np.asarray(x, float) for x in knots], values
        self._cardinals: list[Any] = [
            interpolator(make_interp_spline(x, np.eye(len(x)), k))
            for x, k in zip(self._original, degrees, strict=True)
        ]

    def ev(self, xi: Any, yi: Any) -> Any:
        each = zip(self._cardinals, (xi, yi), self._original, strict=True)
        rows, columns = (f(np.minimum(np.maximum(x, grid[0]), grid[-1])) for f, x, grid in each)
        return ((rows @ self._values) * columns).sum(axis=-1)

    def __call__(self, x: Any, y: Any, grid: bool = True) -> Any:
        if grid:
            return self.ev(as_array(x).reshape(-1, 1), as_array(y).reshape(1, -1))
        return self.ev(x, y)
