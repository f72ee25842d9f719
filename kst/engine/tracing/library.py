"""The compiled functions that traced code may call: those known to have no side effects."""

import builtins
import cmath
import functools
import itertools
import math
import operator
import types
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kst.engine.graph import TraceError
from kst.engine.tracing import lookups
from kst.engine.tracing.arrays import (
    StandIn,
    Traced,
    TracedArray,
    apply_ufunc,
    as_objects,
    as_traced_array,
    check_operands,
    concrete,
    elementwise,
    is_known_ufunc,
    is_symbolic,
    unwrap,
    wrap,
)
from kst.engine.tracing.branches import current_run
from kst.engine.tracing.symbols import (
    Complex,
    Rule,
    Scalar,
    Symbol,
    choose,
    real_part,
    symbol,
    truth,
)
from kst.types import Reals

Axis = int | tuple[int, ...] | None
Shape = int | tuple[int, ...]


def _named(module: types.ModuleType, names: str) -> set[Rule]:
    return {getattr(module, name) for name in names.split()}


# These only call the methods of their arguments, so they work on symbols as they are.
TRANSPARENT = (
    _named(builtins, """abs all any bool callable dict enumerate filter frozenset getattr hasattr
           iter len list map next pow range reversed set slice sorted str sum tuple zip""")
    | _named(operator, "add sub mul truediv pow neg matmul getitem itemgetter")
    | _named(itertools, "accumulate chain combinations pairwise permutations product repeat")
    | {functools.reduce, functools.partial, math.prod}
)  # fmt: skip

# These only move elements, and may return views.
MOVING = _named(np, """append atleast_1d atleast_2d block broadcast_arrays broadcast_to column_stack
    concatenate copy delete diag diagflat diagonal dstack expand_dims flip fliplr flipud hsplit
    hstack insert meshgrid moveaxis ndim ravel repeat reshape roll shape size split squeeze stack
    swapaxes tile transpose tril triu vsplit vstack array_split""")  # fmt: skip

# These add and multiply elements through their operators.
ARITHMETIC = _named(np, """convolve cross cumprod cumsum diff dot einsum inner kron outer polyval
    prod tensordot trace""")  # fmt: skip

CREATING = _named(np, """arange array asanyarray asarray ascontiguousarray empty eye full identity
    isscalar linspace ones tri zeros dtype finfo errstate""")  # fmt: skip
SAVING = _named(np, "save savetxt savez savez_compressed")


def _array(
    value: object, dtype: DTypeLike | None = None, copy: bool | None = True, ndmin: int = 0
) -> TracedArray:
    array = TracedArray(np.array(unwrap(value), dtype=object, copy=copy, ndmin=ndmin))
    array = wrap(array.data)
    return array if dtype is None else as_traced_array(array.astype(dtype, copy=False))


def _flat(value: object) -> TracedArray:
    return TracedArray(_array(value).data.ravel())


def _full(shape: Shape, fill_value: object, dtype: DTypeLike | None = None) -> Traced:
    return _array(np.broadcast_to(as_objects(fill_value), shape), dtype)


def _like(fill_value: float) -> Rule:
    def like(a: object, dtype: DTypeLike | None = None, shape: Shape | None = None) -> Traced:
        a = _array(a)
        return wrap(np.full(a.shape if shape is None else shape, fill_value, dtype or a.dtype))

    return like


def _reduction(ufunc: np.ufunc) -> Rule:
    def reduce(a: object, axis: Axis = None, keepdims: bool = False) -> Traced:
        a = _array(a)
        terms = a.astype(float) if ufunc is np.add and a.dtype == bool else a
        if not is_symbolic(unwrap(terms)) or np.ndim(unwrap(terms)):
            return apply_ufunc(ufunc, "reduce", terms, axis=axis, keepdims=keepdims)
        return unwrap(terms)

    return reduce


_sum = _reduction(np.add)


def _mean(a: object, axis: Axis = None, keepdims: bool = False) -> Traced:
    total = _sum(a, axis, keepdims)
    return total / (as_objects(a).size // total.size)


def _var(a: object, axis: Axis = None) -> Any:
    return _mean(abs(_array(a) - _mean(a, axis, keepdims=True)) ** 2, axis)


def _norm(x: object, ord: object = None, axis: Axis = None, keepdims: bool = False) -> Traced:
    x = _array(x)
    if ord is not None and (ord != 2 or (x.ndim > 1 and axis is None)):
        raise TraceError("only the Euclidean norm can be traced")
    return np.sqrt(_sum((abs(x) if x.dtype == complex else x) ** 2, axis, keepdims))


def _where(condition: object, a: object, b: object) -> Traced:
    return elementwise(lambda c, x, y: choose(truth(c), x, y), condition, a, b)


def _select(
    condlist: Sequence[object], choicelist: Sequence[object], default: Traced = 0
) -> Traced:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = _where(condition, choice, default)
    return default


def _clip(
    a: Traced, a_min: object = None, a_max: object = None, min: object = None, max: object = None
) -> Traced:
    bounds = [(np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)]
    for ufunc, bound in bounds:
        a = a if bound is None else apply_ufunc(ufunc, "__call__", a, bound)
    return a


def _table(values: object) -> Reals:
    if is_symbolic(values) or np.iscomplexobj(values := concrete(values)):
        raise TraceError("its table is not a fixed array of real numbers")
    return np.asarray(values, dtype=float)


def _interp(
    x: object, xp: object, fp: object, left: Scalar | None = None, right: Scalar | None = None
) -> Traced:
    table = _table(xp), _table(fp), left, right
    return elementwise(lambda one: symbol(lookups.interpolate(real_part(one), *table)), x)


def _searchsorted(a: object, v: object, side: str = "left") -> Traced:
    count = functools.partial(lookups.count_below, _table(a), inclusive=side == "right")
    return elementwise(lambda one: symbol(count(real_part(one))), v)


def _angle(z: object) -> Traced:
    return apply_ufunc(np.arctan2, "__call__", _array(z).imag, _array(z).real)


def _raising(result: float) -> float:
    """Python raises where NumPy returns NaN or infinity."""
    current_run().raise_if(~truth(np.isfinite(result)))
    return result


def _float(x: object) -> float:
    if not isinstance(x, Symbol) or isinstance(x, Complex):
        raise TraceError("it converts an array or a complex value to a real number")
    return symbol(real_part(x))


def _from_math(name: str, partial: bool) -> Rule:
    def rule(*args: float) -> float:
        x, *others = [_float(x) if is_symbolic(x) else x for x in args]
        result = (
            symbol(real_part(x).apply(name)) if "erf" in name else getattr(np, name)(x, *others)
        )
        return _raising(result) if partial else result

    return rule


def _extreme(ufunc: np.ufunc) -> Rule:
    """Python's max or min, which passes over a NaN unless it comes first."""

    def pair(a: float, b: float) -> Scalar:
        return choose(truth(np.isnan(_float(b) if is_symbolic(b) else b)), a, ufunc(a, b))

    return lambda *args: functools.reduce(pair, args if len(args) > 1 else args[0])


_PARTIAL_MATH = {name: name for name in """sqrt exp expm1 exp2 log1p log2 log10 sinh cosh floor ceil
    trunc fmod""".split()} | {"pow": "power"} | {
    f"a{name}": f"arc{name}" for name in ["sin", "cos", "cosh", "tanh"]}  # fmt: skip
_TOTAL_MATH = {name: name for name in """sin cos tan tanh fabs copysign hypot erf erfc cbrt radians
    degrees isnan isinf isfinite""".split()} | {
    f"a{name}": f"arc{name}" for name in ["tan", "tan2", "sinh"]}  # fmt: skip
_log = _from_math("log", partial=True)

ON_SYMBOLS: dict[object, Rule] = {
    np.array: _array,
    **dict.fromkeys(_named(np, "asarray asanyarray"), functools.partial(_array, copy=None)),
    np.full: _full,
    np.full_like: lambda a, fill_value: _full(np.shape(a), fill_value, _array(a).dtype),
    **dict.fromkeys([np.zeros_like, np.empty_like], _like(0)),
    np.ones_like: _like(1),
    np.isscalar: lambda x: isinstance(x, Symbol),
    np.sum: _sum,
    np.count_nonzero: lambda a: _sum(_array(a) != 0),
    **dict.fromkeys([np.max, np.amax], _reduction(np.maximum)),
    **dict.fromkeys([np.min, np.amin], _reduction(np.minimum)),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.mean: _mean,
    np.var: _var,
    np.std: lambda a, axis=None: _var(a, axis) ** 0.5,
    np.linalg.norm: _norm,
    np.vdot: lambda a, b: _sum(np.conj(_flat(a)) * _flat(b)),
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.searchsorted: _searchsorted,
    np.take: lambda a, indices: _flat(a)[indices],
    np.real: lambda z: _array(z).real,
    np.imag: lambda z: _array(z).imag,
    np.angle: _angle,
    **dict.fromkeys([np.round, np.around], lambda a: apply_ufunc(np.rint, "__call__", a)),
    np.float64: lambda x: _array(x).astype(float),
    float: _float,
    int: lambda x: _raising(np.trunc(_float(x))),
    round: lambda x: _raising(np.rint(_float(x))),
    complex: lambda real, imag=0: real + 1j * imag,
    divmod: lambda a, b: (a // b, a % b),
    max: _extreme(np.maximum),
    min: _extreme(np.minimum),
    math.fsum: sum,
    math.log: lambda x, base=None: _log(x) if base is None else _raising(_log(x) / _log(base)),
    **{getattr(math, name): _from_math(op, partial=True) for name, op in _PARTIAL_MATH.items()},
    **{getattr(math, name): _from_math(op, partial=False) for name, op in _TOTAL_MATH.items()},
    **{getattr(cmath, name): lambda z, name=name: getattr(np, name)(z + 0j)
       for name in ["exp", "sin", "cos", "sqrt"]},
}  # fmt: skip


def is_pure(function: object) -> bool:
    if isinstance(function, np.ufunc):
        return is_known_ufunc(function)
    if isinstance(function, type(np.sum)):
        return function not in SAVING
    if isinstance(function, type) and issubclass(function, np.number | np.bool_):
        return True
    if isinstance(function, types.BuiltinFunctionType) and function.__self__ in (math, cmath):
        return True
    return id(function) in _PURE


_PURE = set(map(id, [*CREATING, float, int, complex, round, divmod, max, min]))


def call_pure(function: Any, *args: Any, **options: object) -> Any:
    """Call one of NumPy's or Python's functions on traced values."""
    if isinstance(function, np.ufunc):
        inputs, out = args[: function.nin], args[function.nin :]
        return apply_ufunc(
            function, "__call__", *inputs, **({"out": out} if out else {}), **options
        )
    if function is np.fill_diagonal and args[0].ndim == 2 and not options:
        args[0][np.diag_indices(min(args[0].shape))] = args[1]
        return None
    if function in (max, min) and len(args) == 1:
        args = (list(args[0]),)
    if function is np.errstate and not set(options.values()) <= {"ignore", "warn"}:
        raise TraceError("it asks NumPy to raise on floating-point errors")
    args, options = unwrap(args), {name: unwrap(value) for name, value in options.items()}
    symbolic = is_symbolic([args, list(options.values())])
    if function in MOVING or (function in ARITHMETIC and symbolic):
        if function in ARITHMETIC:
            check_operands(*args)
        result = function(*args, **options)
        return result if isinstance(result, int) else wrap(result)
    if function in (np.asarray, np.asanyarray) and getattr(args[0], "dtype", None) == np.object_:
        return ON_SYMBOLS[function](*args, **options)
    if not symbolic:
        result = function(*concrete(args), **{k: concrete(v) for k, v in options.items()})
        return result if type(result) in (float, complex) else wrap(result)
    if function not in ON_SYMBOLS or "out" in options:
        raise TraceError(f"`{function.__name__}` cannot be traced")
    if function in (max, min) and options:
        return function(*args, **options)
    return ON_SYMBOLS[function](*args, **options)


class Pure(StandIn):
    """Takes the place of a function for which `is_pure` holds."""

    def __init__(self, function: Rule):
        self._original = function

    def __call__(self, *args: object, **options: object) -> Traced:
        return call_pure(self._original, *args, **options)

    def __getattr__(self, name: str) -> Rule:
        if name.startswith("__"):
            raise AttributeError(name)
        if not isinstance(self._original, np.ufunc):
            raise TraceError(f"`{self._original.__name__}.{name}` cannot be traced")
        return functools.partial(apply_ufunc, self._original, name)


class Concatenator:
    """Takes the place of `np.r_` or `np.c_`."""

    def __init__(self, original: Any):
        self.original = original

    def __getitem__(self, key: object) -> Traced:
        parts = unwrap(key if isinstance(key, tuple) else (key,))
        return wrap(self.original[tuple(as_objects(x) if is_symbolic(x) else x for x in parts)])


def is_instance(value: object, classes: object) -> bool:
    if isinstance(value, Symbol | TracedArray):
        value = np.empty(0) if isinstance(value, TracedArray) else value.example
    return isinstance(value._original if isinstance(value, StandIn) else value, unwrap(classes))
