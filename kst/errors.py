"""Warnings, and the checks that several entry points share."""

import difflib
import operator
import os
import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import FrameType, ModuleType
from typing import SupportsFloat, SupportsIndex, cast


class AccuracyWarning(UserWarning):
    """A result is less accurate than it looks; the message says why, and what to do."""


class SpeedWarning(AccuracyWarning):
    """A run falls back on a much slower way; the message says why, and what to do."""


_held: ContextVar[list[Warning] | None] = ContextVar("held warnings", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Collect kst's warnings in this thread. `warnings.catch_warnings` would take all threads'."""
    token = _held.set(held := list[Warning]())
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Give a warning that points at the user's line."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level, home = 1, os.path.dirname(__file__) + os.sep
    while frame and frame.f_code.co_filename.startswith(home):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def fold(name: str) -> str:
    """A name without case or accents, so that "Itô" is "ito"."""
    letters = unicodedata.normalize("NFKD", name.strip().casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def one_of(what: str, name: object, known: Collection[str]) -> str:
    """The known name that is meant."""
    if isinstance(name, str) and name in known:
        return name
    folded = {fold(each): each for each in known}
    if isinstance(name, str) and fold(name) in folded:
        return folded[fold(name)]
    nearest = difflib.get_close_matches(fold(str(name)), folded, n=1, cutoff=0.3)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    error = ValueError if isinstance(name, str) else TypeError
    raise error(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(folded.values())}.")


def whole_number(what: str, value: object, least: int = 0, most: int | None = None) -> int:
    try:
        number = operator.index(cast(SupportsIndex, None if isinstance(value, bool) else value))
    except TypeError:
        raise TypeError(f"{what} must be an integer, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{what} must be at least {least}, not {number}.")
    if most is not None and number > most:
        raise ValueError(f"{what} must be at most {most:,}, not {number:,}.")
    return number


def positive_number(what: str, value: object) -> float:
    try:
        number = float(cast(SupportsFloat, value))
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a number, not {value!r}.") from None
    if not 0 < number < float("inf"):
        raise ValueError(f"{what} must be positive and finite, not {number}.")
    return number


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that comes with one of our extras."""
    try:
        return import_module(module)
    except ImportError as error:
        cure = f"pip install 'kst-sde[{extra}]'"
        raise ImportError(f"{purpose} needs {module.partition('.')[0]}: {cure}") from error


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if 1e11 < size < 1e18 else f"{size / 1e9:.3g} GB"
