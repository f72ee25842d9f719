"""Notice when a plugin has been edited, so that no machine code of its old form is used."""

import hashlib
import sys
import types
from collections.abc import Iterator, Mapping

import numpy as np

_PLAIN = (int, float, complex, str, bytes, types.NoneType, np.generic)
_LIBRARIES = {"kst", "numpy", "scipy", *sys.stdlib_module_names}


def fingerprint(value: object) -> str:
    """A digest of the numbers and the code that a class or an object can reach."""
    return hashlib.sha256(repr(list(_contents(value, {}))).encode()).hexdigest()


def _contents(value: object, seen: dict[int, object]) -> Iterator[object]:
    if isinstance(value, _PLAIN):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()
    elif id(value) not in seen or isinstance(value, tuple):
        seen[id(value)] = value  # held, so that its id is not used again
        parts = _parts(value)
        yield getattr(value, "__name__", None) or type(value).__name__, len(parts)
        for part in parts:
            yield from _contents(part, seen)


def _parts(value: object) -> list[object]:
    if isinstance(value, Mapping):
        return [*value, *value.values()]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, types.ModuleType) or _is_library(value):
        return []
    if isinstance(value, types.FunctionType):
        scope, cells = value.__globals__, value.__closure__ or ()
        reads = [scope[name] for name in _names(value.__code__) if name in scope]
        held = [cell.cell_contents for cell in cells if _is_filled(cell)]
        return [value.__code__, value.__defaults__, *reads, *held]
    members = getattr(value, "__dict__", {})
    own = [part for item in members.items() if _is_a_setting(item[0]) for part in item]
    return [*own, *(value.__bases__ if isinstance(value, type) else [type(value)])]


def _is_filled(cell: types.CellType) -> bool:
    return not repr(cell).endswith("empty>")


def _is_a_setting(name: str) -> bool:
    return name == "__init__" or not name.startswith(("__", "_abc_"))


def _is_library(value: object) -> bool:
    home = getattr(value, "__module__", None) or ""
    is_code = isinstance(value, type | types.FunctionType)
    return is_code and home.partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
