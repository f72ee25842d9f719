"""A digest that is equal only for equal problems, for the keys of caches and of Dask.

It reads every field of a record, so a new field counts without being listed. What it cannot read,
such as a function, equals nothing else. The worst that can happen is that work is done twice.
"""

import dataclasses
import hashlib
import uuid
from collections.abc import Container, Iterator, Mapping
from enum import Enum

import numpy as np
import xarray as xr

from kst.engine.tracing.program import TracedFunction
from kst.model.events import Event, Running
from kst.model.sde import SDE

PLAIN = str, int, float, type(None), bytes, complex, np.generic, type, Enum


def fingerprint(value: object, traced: Container[int] = ()) -> str:
    """`traced` has the ids of the things for which a trace within `value` stands."""
    return hashlib.sha256(repr(list(_contents(value, traced))).encode()).hexdigest()


def _contents(value: object, traced: Container[int]) -> Iterator[object]:
    if isinstance(value, PLAIN):
        yield value
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()
    elif id(value) in traced:
        yield "traced"
    else:
        parts = _parts(value)
        yield type(value).__name__, len(parts)
        for part in parts:
            yield from _contents(part, traced)


def _parts(value: object) -> list[object]:
    if hasattr(type(value), "identity"):
        return [value.identity]  # type: ignore[attr-defined]
    if isinstance(value, SDE | Event | Running):
        return [vars(value)]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, xr.Variable | np.ndarray):
        return np.ravel(value).tolist()
    if isinstance(value, Mapping):
        return [*value, *value.values()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, frozenset):
        return sorted(value)
    return [uuid.uuid4().hex]


def identity_of(traced: TracedFunction | None) -> object:
    """Of a function, by its trace."""
    return (repr(traced.program), traced.numbers) if traced else uuid.uuid4().hex
