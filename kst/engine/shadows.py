"""Copies of all that a function can reach, so that tracing it has no effect on the originals.

A function is pure if it runs on these copies and leaves them as they were. Whatever is not known
to be harmless is replaced by something that refuses to be used.
"""

from __future__ import annotations

import builtins
import dis
import enum
import functools
import inspect
import numbers
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from kst.engine.adapters.curves import interpolator
from kst.engine.adapters.densities import distribution
from kst.engine.adapters.fitted import InterpolatorMaker, is_interpolator_maker
from kst.engine.adapters.labelled import Labelled, is_labelled
from kst.engine.adapters.sparse import SparseMaker, SparseMatrix, is_sparse, is_sparse_maker
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import StandIn, TracedArray, as_array, unwrap
from kst.engine.tracing.library import TRANSPARENT, Concatenator, Pure, is_pure
from kst.engine.tracing.operators import BINARY_OPERATORS, OTHER_OPERATORS
from kst.engine.tracing.symbols import Origin, Symbol

IMMUTABLE = (
    float, int, complex, str, bytes, range, slice, types.NoneType, types.EllipsisType,
    types.NotImplementedType, np.number, np.bool_, np.dtype, enum.Enum, numbers.Rational,
)  # fmt: skip
_TRANSPARENT = set(map(id, TRANSPARENT))
_CACHED_FUNCTION = type(functools.cache(len))


@functools.lru_cache(256)
def _is_inert(kind: type) -> bool:
    """An immutable type, to which users have added no methods."""
    own = (
        base
        for base in kind.__mro__
        if base.__module__ not in ("builtins", "enum", "fractions", "numbers")
    )
    members = (member for base in own for name, member in vars(base).items() if name[0] != "_")
    return issubclass(kind, IMMUTABLE) and not any(
        isinstance(x, types.FunctionType | property) for x in members
    )


class Shadows:
    """Makes the copies for one trace, and watches those that could be edited."""

    def __init__(self) -> None:
        self.copies: dict[int, tuple[object, object]] = {}
        self.watched: list[tuple[Callable[[], list[object]], list[object]]] = []

    def check_unchanged(self) -> None:
        for read, before in self.watched:
            if list(map(id, read())) != list(map(id, before)):
                raise TraceError("it keeps state between calls")

    def _watch(self, read: Callable[[], list[object]]) -> None:
        self.watched.append((read, read()))

    def __call__(self, value: object) -> Any:
        kind: type = type(value)
        if _is_inert(kind) or id(value) in _TRANSPARENT:
            return value
        if id(value) not in self.copies:
            self.copies[id(value)] = value, self._copy(value)
        return self.copies[id(value)][1]

    def _copy(self, value: Any) -> object:
        kind = type(value)
        if kind is np.ndarray and value.dtype.kind in "biufc":
            view = value.view()
            view.flags.writeable = False
            return TracedArray(view)
        if kind is tuple:
            return _Tuple(map(self, value))
        if kind is list:
            items = _List(map(self, value))
            self._watch(lambda: list(items))
            return items
        if kind is dict or kind is types.MappingProxyType:
            entries = {self(key): self(item) for key, item in value.items()}
            self._watch(lambda: [*entries, *entries.values()])
            return entries
        if kind in (set, frozenset):
            return frozenset(map(self, value))
        if is_pure(value):
            return Pure(value)
        if is_sparse_maker(value):
            return SparseMaker(value)
        if is_interpolator_maker(value):
            return InterpolatorMaker(value)
        if kind is types.FunctionType:
            return self._function(value)
        if kind is types.MethodType:
            return types.MethodType(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind is _CACHED_FUNCTION:
            return self(value.__wrapped__)
        if is_labelled(value):
            return Labelled(value, self)
        if is_sparse(value):
            return SparseMatrix(value)
        if kind.__module__.startswith("scipy.interpolate.") and (curve := interpolator(value)):
            return curve
        if kind.__module__.startswith("scipy.stats.") and (stand_in := distribution(value)):
            return stand_in
        if value is np.r_ or value is np.c_:
            return Concatenator(value)
        if (
            isinstance(value, type)
            and issubclass(value, Exception)
            and value.__module__ == "builtins"
        ):
            return value
        replacements = {
            id(isinstance): lambda x, classes: self._ask(isinstance, x, unwrap(classes)),
            id(callable): lambda x: self._ask(callable, x),
            id(hasattr): lambda x, name: self._ask(hasattr, x, name),
            id(super): _super,
            id(__import__): self._import,
        }
        return replacements.get(id(value)) or _Object(value, self)

    def _ask(self, question: Callable[..., bool], value: object, *details: object) -> bool:
        """Put a question about a type to what the copy stands for."""
        if isinstance(value, TracedArray):
            return question(np.empty(0), *details)
        if isinstance(value, Symbol):
            numpys = value.dtype.type(0)
            examples = {Origin.NUMPY: [numpys], Origin.PYTHON: [numpys.item()]}
            each = examples.get(value.origin, [numpys, numpys.item(), 0])
            if len(answers := {question(x, *details) for x in each}) > 1:
                raise TraceError("it asks for the type of a number, which depends on its value")
            return answers.pop()
        if isinstance(value, _Object) and question is hasattr:
            _refuse_computed_attributes(value._original)
            return inspect.getattr_static(value._original, str(details[0]), self) is not self
        originals = (original for original, copy in self.copies.values() if copy is value)
        return question(next(originals, getattr(value, "_original", value)), *details)

    def _function(self, original: types.FunctionType) -> types.FunctionType:
        if problem := _impurity(original.__code__):
            raise TraceError(f"`{original.__qualname__}` {problem}")
        sources = original.__closure__ or ()
        cells = tuple(types.CellType(None) for _ in sources)
        names = Globals(original.__globals__, self)
        clone = types.FunctionType(original.__code__, names, original.__name__, None, cells)
        self.copies[id(original)] = original, clone  # it may reach itself
        for cell, source in zip(cells, sources, strict=True):
            try:
                cell.cell_contents = self(source.cell_contents)
            except ValueError:  # not assigned yet
                cell.cell_contents = _Object(source, self)
        self._watch(lambda: [cell.cell_contents for cell in cells])
        clone.__defaults__ = original.__defaults__ and tuple(self(original.__defaults__))
        clone.__kwdefaults__ = self(original.__kwdefaults__)
        vars(clone).update({name: self(item) for name, item in vars(original).items()})
        return clone

    def _import(self, name: str, scope: object, _: object, members: object, level: int) -> object:
        if level or name not in sys.modules:
            raise TraceError(f"it imports `{name}`")
        return self(sys.modules[name if members else name.partition(".")[0]])


class Globals(dict[str, object]):
    """A function's globals and builtins, each copied when it is first read."""

    def __init__(self, originals: dict[str, object], shadows: Shadows):
        super().__init__(__builtins__={"__import__": shadows._import})
        self.originals, self.shadows = originals, shadows

    def __missing__(self, name: str) -> object:
        source = self.originals if name in self.originals else vars(builtins)
        self[name] = self.shadows(source[name])
        return self[name]


@functools.lru_cache(1024)
def _impurity(code: types.CodeType) -> str | None:
    """What the bytecode does that the copies could not reveal."""
    names = [instruction.opname for instruction in dis.get_instructions(code)]
    if {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "DELETE_ATTR"}.intersection(names):
        return "assigns to a global or to an attribute"
    if names.count("PUSH_EXC_INFO") > names.count("WITH_EXCEPT_START"):
        return "has a `try` statement"
    if {"MATCH_CLASS", "MATCH_SEQUENCE"}.intersection(names) or "__class__" in code.co_names:
        return "looks at the class of a value"
    nested = (_impurity(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return next(filter(None, nested), None)


def _read(items: Iterable[object], index: object, plain: Callable[[Any], object]) -> object:
    return as_array(list(items))[index] if isinstance(index, Symbol) else plain(index)


class _List(list[object]):
    def __getitem__(self, index: object) -> Any:
        return _read(self, index, super().__getitem__)


class _Tuple(tuple[object, ...]):
    def __getitem__(self, index: object) -> Any:
        return _read(self, index, super().__getitem__)


def _refuse_computed_attributes(value: object) -> None:
    lookups = (getattr(type(value), hook, None) for hook in ("__getattr__", "__getattribute__"))
    if any(isinstance(hook, types.FunctionType) for hook in lookups):
        raise TraceError(f"it uses a `{type(value).__name__}`, whose attributes are computed")


class _Object(StandIn):
    """A module, class or instance: its data can be read, and its Python methods called."""

    __slots__ = ("_shadows",)

    def __init__(self, original: object, shadows: Shadows):
        self._original, self._shadows = original, shadows

    def __getattr__(self, name: str) -> object:
        original = self._original
        if name.startswith("__array"):
            raise TraceError(f"it uses a `{type(original).__name__}` as an array")
        if isinstance(original, types.ModuleType):
            return self._shadows(getattr(original, name))
        _refuse_computed_attributes(original)
        return self._bind(inspect.getattr_static(original, name), lambda: getattr(original, name))

    def _bind(self, member: object, read: Callable[[], object]) -> object:
        if isinstance(member, property | functools.cached_property):
            return self._shadows(member.fget if isinstance(member, property) else member.func)(self)
        if isinstance(getattr(type(member), "__get__", None), types.FunctionType):
            raise TraceError(f"it uses a `{type(member).__name__}`")
        return self._shadows(read())

    def _special(self, name: str, *args: object, **options: object) -> object:
        """Call a method as Python's syntax does, if it is written in Python."""
        original = self._original
        method = getattr(type(original), name, None)
        if isinstance(method, types.FunctionType):
            return self._shadows(method)(self, *args, **options)
        if isinstance(original, tuple) and name in ("__iter__", "__getitem__", "__len__"):
            return getattr(self._shadows(tuple(original)), name)(*args)
        if name in ("__or__", "__ror__") and isinstance(original, type | types.GenericAlias):
            return self  # an annotation of an inner function
        if name == "__bool__" and not hasattr(original, "__len__") and method is None:
            return True
        label = getattr(original, "__qualname__", None) or type(original).__name__
        raise TraceError(f"it uses `{label}`, which may have side effects or cannot be traced")


def _forward(name: str) -> Callable[..., object]:
    return lambda self, /, *args, **options: self._special(name, *args, **options)


for _name in [*BINARY_OPERATORS, *OTHER_OPERATORS, *(f"r{op}" for op in BINARY_OPERATORS),
              *"call getitem setitem len iter next contains bool matmul repr".split(),
              "enter", "exit"]:  # fmt: skip
    setattr(_Object, f"__{_name}__", _forward(f"__{_name}__"))
_Object.__hash__ = _forward("__hash__")  # type: ignore[method-assign, assignment]


class _Parent:
    """What `super()` gives in a copied method."""

    def __init__(self, owner: _Object, instance: _Object):
        self._parent, self._instance = super(owner._original, instance._original), instance

    def __getattr__(self, name: str) -> object:
        members = (
            vars(base)[name]
            for base in type(self._instance._original).__mro__
            if name in vars(base)
        )
        if any(isinstance(member, property) for member in members):
            raise TraceError("it reads a property through `super()`")
        return self._instance._shadows(getattr(self._parent, name))


def _super(*args: _Object) -> _Parent:
    frame = sys._getframe(1)
    return _Parent(
        *args or (frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]])
    )
