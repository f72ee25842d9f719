"""Notice when a plugin has been edited, so that no machine code of its old form is used."""

import hashlib
import inspect
import operator
import sys
import types
from collections.abc import Iterator, Mapping

import numpy as np

_PLAIN = (int, float, complex, str, bytes, types.NoneType, np.generic)
_LIBRARIES = {"kst", "numpy", "scipy", *sys.stdlib_module_names}

# By class: the namespaces that it reads, what they held, and its fingerprint then
_editions: dict[type, tuple[list[Mapping[str, object]], list[object], str]] = {}


def edition(plugin: type) -> str:
    """A digest of the numbers and the code that a class can reach.

    It is taken anew only if a name in or around it is rebound.
    """
    homes, held, digest = _editions.get(plugin, ([], [], ""))
    now = _bound_in(homes)
    if homes and len(now) == len(held) and all(map(operator.is_, now, held)):
        return digest
    seen: dict[int, object] = {}
    digest = hashlib.sha256(repr(list(_contents(plugin, seen))).encode()).hexdigest()
    reached = [x for x in seen.values() if not (isinstance(x, types.ModuleType) or _is_library(x))]
    if not any(isinstance(x, list | dict | set | np.ndarray) or _has_state(x) for x in reached):
        homes = [vars(x) for x in reached if isinstance(x, type)]
        homes += {
            id(x.__globals__): x.__globals__ for x in reached if inspect.isfunction(x)
        }.values()
        _editions[plugin] = homes, _bound_in(homes), digest
    return digest


def _bound_in(homes: list[Mapping[str, object]]) -> list[object]:
    """A function counts as its code, which a notebook's autoreload replaces."""
    values = (value for home in homes for value in home.values())
    return [x.__code__ if type(x) is types.FunctionType else x for x in values]


def _contents(value: object, seen: dict[int, object]) -> Iterator[object]:
    if isinstance(value, _PLAIN):
        yield value
    elif isinstance(value, np.ndarray):
        seen[id(value)] = value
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


def _has_state(value: object) -> bool:
    """Whether it can change without a name being rebound."""
    if inspect.isfunction(value):
        return value.__code__.co_freevars not in ((), ("__class__",))
    is_code = isinstance(value, type | staticmethod | classmethod | types.GenericAlias) or callable(
        value
    )
    return hasattr(value, "__dict__") and not is_code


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
