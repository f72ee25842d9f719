"""Stand-ins for the usual distributions of `scipy.stats`, with their densities as formulas."""

import inspect
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import StandIn, as_array, concrete, is_symbolic
from kst.engine.tracing.library import call_pure
from kst.types import Array, Flags

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def _special(name: str, *operands: Array | float) -> Array:
    return cast(Array, call_pure(getattr(sys.modules["scipy.special"], name), *operands))


log_gamma, x_log_y, x_log_1p = (partial(_special, x) for x in ("gammaln", "xlogy", "xlog1py"))


def _within(value: Array, is_possible: Flags | bool, is_valid: Flags) -> Array:
    """Of a datum that is possible, and parameters that are valid."""
    return cast(
        Array,
        call_pure(np.where, is_valid, call_pure(np.where, is_possible, value, -np.inf), np.nan),
    )


def _is_count(k: Array) -> Flags:
    return cast(Flags, (k >= 0) & (np.floor(k) == k))


def norm(x: Array, loc: Array, scale: Array) -> Array:
    z = (x - loc) / scale
    return _within(-z * z / 2 - HALF_LOG_TWO_PI - np.log(scale), True, scale > 0)


def lognorm(x: Array, s: Array, loc: Array, scale: Array) -> Array:
    z = (x - loc) / scale
    value = -(np.log(z) ** 2) / (2 * s * s) - np.log(s * z * scale) - HALF_LOG_TWO_PI
    return _within(value, z > 0, (s > 0) & (scale > 0) & (z == z))


def t(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    z = (x - loc) / scale
    # For many degrees the two gammas would cancel, so their series is taken.
    series = -HALF_LOG_TWO_PI - 1 / (4 * df) + 1 / (24 * df**3)
    peak = log_gamma((df + 1) / 2) - log_gamma(df / 2) - np.log(df * math.pi) / 2
    value = call_pure(np.where, df > 500, series, peak) - (df + 1) / 2 * np.log1p(z * z / df)
    value = call_pure(np.where, df < np.inf, value, -z * z / 2 - HALF_LOG_TWO_PI)
    return _within(value - np.log(scale), True, (df > 0) & (scale > 0))


def poisson(k: Array, mu: Array, loc: Array) -> Array:
    k = k - loc
    return _within(x_log_y(k, mu) - log_gamma(k + 1) - mu, _is_count(k), (mu >= 0) & (k == k))


def binom(k: Array, n: Array, p: Array, loc: Array) -> Array:
    k = k - loc
    ways = log_gamma(n + 1) - (log_gamma(k + 1) + log_gamma(n - k + 1))
    value = ways + x_log_y(k, p) + x_log_1p(n - k, -p)
    return _within(value, _is_count(k) & (k <= n), _is_count(n) & (p >= 0) & (p <= 1) & (k == k))


def nbinom(k: Array, n: Array, p: Array, loc: Array) -> Array:
    k = k - loc
    ways = log_gamma(n + k) - log_gamma(k + 1) - log_gamma(n)
    value = ways + n * np.log(p) + x_log_1p(k, -p)
    return _within(value, _is_count(k), (n > 0) & (p > 0) & (p <= 1) & (k == k))


FORMULAS: dict[str, Callable[..., Array]] = {
    x.__name__: x for x in (norm, lognorm, t, poisson, binom, nbinom)
}
DEFAULTS = {"loc": 0.0, "scale": 1.0}


def distribution(value: Any) -> "Distribution | None":
    """For one of ours, frozen or not."""
    stats = sys.modules["scipy.stats"]
    is_frozen = hasattr(value, "kwds")
    family = value.dist if is_frozen else value
    name = next((x for x in FORMULAS if type(family) is type(getattr(stats, x))), None)
    if name is None:
        return None
    found = Distribution(getattr(stats, name), name)
    return found(*value.args, **value.kwds) if is_frozen else found


class Distribution(StandIn):
    def __init__(self, family: object, name: str, args: tuple[object, ...] = (), **options: object):
        self._original, self._name, self._args, self._options = family, name, args, options

    def __call__(self, *args: object, **options: object) -> "Distribution":
        return Distribution(self._original, self._name, args, **options)

    def __getattr__(self, method: str) -> Callable[..., object]:
        if method.startswith("_") or not hasattr(self._original, method):
            raise AttributeError(method)
        if method not in ("logpdf", "logpmf", "pdf", "pmf"):
            raise TraceError(f"of `scipy.stats.{self._name}`, `{method}` cannot be traced")
        return partial(self._density, method)

    def _density(self, method: str, *args: object, **options: object) -> object:
        args, options = (*args, *self._args), options | self._options
        if not is_symbolic([args, list(options.values())]):
            given = {name: concrete(x) for name, x in options.items()}
            return getattr(self._original, method)(*concrete(args), **given)
        formula = FORMULAS[self._name]
        names = list(inspect.signature(formula).parameters)
        left_out = {x: DEFAULTS[x] for x in names[len(args) :] if x in DEFAULTS}
        bound = inspect.signature(formula).bind(*args, **left_out | options)
        with np.errstate(all="ignore"):
            value = formula(*(1.0 * as_array(x) for x in bound.args))
        return as_array(value if method.startswith("log") else np.exp(value))[()]
