"""Notice, within a microsecond or so, that something which a function reads has been changed."""

import functools
import types
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

SMALL = 64  # elements of an array or a container
DEPTH = 5
LIBRARIES = "kst", "numpy", "scipy", "pandas", "xarray", "math", "builtins"

Look = Callable[[], object]


class Watch:
    """Of the names, attributes and small arrays that some functions can reach."""

    def __init__(self, functions: Iterable[object]):
        seen: dict[int, object] = {}
        self._looks = [look for x in functions for look in _looks(x, (), seen, DEPTH)]
        self._held = [look() for look in self._looks]

    def has_changed(self) -> bool:
        for look, held in zip(self._looks, self._held, strict=False):
            now = look()
            if now is not held and not (type(held) in (bytes, float, int) and _same(now, held)):
                return True
        return False


def _same(a: object, b: object) -> bool:
    return type(a) is type(b) and a == b


def _looks(
    value: object, names: tuple[str, ...], seen: dict[int, object], depth: int
) -> Iterator[Look]:
    """`names` are those that the code which holds the value mentions."""
    if id(value) in seen or not depth:
        return
    seen[id(value)] = value
    if isinstance(value, np.ndarray):
        yield from [value.tobytes] if value.size <= SMALL else []
        return
    if isinstance(value, types.MethodType):
        names = tuple(_names(value.__func__.__code__))
    elif isinstance(value, types.FunctionType):
        names = tuple(_names(value.__code__))
    for look in _parts(value, names):
        if not (isinstance(part := look(), types.ModuleType) and _is_library(part.__name__)):
            yield look
            yield from _looks(part, names, seen, depth - 1)


def _parts(value: object, names: tuple[str, ...]) -> list[Look]:
    if isinstance(value, types.FunctionType):
        if _is_library(value.__module__ or ""):
            return []
        scope, cells = value.__globals__, value.__closure__ or ()
        own: list[Look] = [partial(getattr, value, "__defaults__")] if value.__defaults__ else []
        own += [partial(getattr, x, "cell_contents") for x in cells if _is_filled(x)]
        return own + [partial(scope.get, name) for name in names if name in scope]
    if isinstance(value, types.MethodType):
        return [partial(getattr, value, name) for name in ("__self__", "__func__")]
    if isinstance(value, functools.partial):
        return [partial(getattr, value, name) for name in ("func", "args", "keywords")]
    if isinstance(value, list | tuple) and len(value) <= SMALL:
        return [partial(_item, value, k) for k in range(len(value))]
    if isinstance(value, dict):
        return [partial(value.get, key) for key in value] if len(value) <= SMALL else []
    members = getattr(value, "__dict__", {})
    is_plain = isinstance(value, types.ModuleType | type) or _is_library(type(value).__module__)
    return [partial(members.get, x) for x in members if x in names or not is_plain]


def _item(items: list[object] | tuple[object, ...], place: int) -> object:
    return items[place] if place < len(items) else None


def _is_filled(cell: types.CellType) -> bool:
    return not repr(cell).endswith("empty>")


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
