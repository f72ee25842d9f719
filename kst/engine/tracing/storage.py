"""The memory of a large traced array.

Such an array holds handles, which are integers that name elements of whole symbols. NumPy moves
the handles about, so views and stores in place behave just as they do on numbers. Arithmetic turns
them back into one symbol.
"""

from bisect import bisect_right
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kst.engine.ir import arrays
from kst.engine.ir.operations import Shape
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.symbols import Scalar, Symbol, cast, from_parts, parts_of, rearranged
from kst.types import Flags, Integers

Numbers = NDArray[np.generic]
Content = Any  # an array of constants, or a scalar, which may be a symbol for a whole array


def as_whole(numbers: Numbers) -> Scalar:
    """Constants as one symbol."""
    graph = current_branch().graph
    parts = [numbers.real, numbers.imag] if numbers.dtype.kind == "c" else [numbers]
    dtype = np.dtype(np.int64) if numbers.dtype.kind == "u" else numbers.dtype
    return from_parts([arrays.table(graph, part) for part in parts], dtype)


def _size(source: Content) -> int:
    return (
        max(part.size for part in source.parts) if isinstance(source, Symbol) else np.size(source)
    )


class Storage:
    """It only grows, so arrays may share it. Handle 0 is the zero that `diag` and `pad` put in."""

    def __init__(self) -> None:
        self._sources: list[Content] = [np.False_]
        self._starts = [0, 1]

    def add(self, source: Content, shape: Shape) -> Integers:
        """New handles for its elements."""
        start, size = self._starts[-1], _size(source)
        self._sources.append(source)
        self._starts.append(start + size)
        return np.full(shape, start) if size == 1 else np.arange(start, start + size).reshape(shape)

    def _gathered(self, handles: Integers) -> tuple[list[Content], Integers]:
        """The sources that the handles name, and the places in them, laid end to end."""
        ends = (handles.min(), handles.max()) if handles.size else (0, 0)
        first, last = (bisect_right(self._starts, end) - 1 for end in ends)
        if first == last:
            return [self._sources[first]], handles - self._starts[first]
        starts = np.array(self._starts)
        owners = np.searchsorted(starts, handles, side="right") - 1
        is_used = np.bincount(owners.ravel(), minlength=len(self._sources)) > 0
        skipped = np.cumsum(np.diff(starts) * ~is_used)
        return [self._sources[k] for k in np.flatnonzero(is_used)], handles - skipped[owners]

    def is_symbolic(self, handles: Integers) -> bool:
        are_symbols = [isinstance(source, Symbol) for source in self._sources[1:]]
        if all(are_symbols) and handles.any():
            return True
        return any(are_symbols) and any(isinstance(x, Symbol) for x in self._gathered(handles)[0])

    def may_not_be_zero(self, handles: Integers) -> Flags:
        sources, places = self._gathered(handles)
        flags = [
            np.ones(_size(x), bool) if isinstance(x, Symbol) else np.ravel(x) != 0 for x in sources
        ]
        return np.concatenate(flags)[places]

    def numbers(self, handles: Integers, dtype: np.dtype) -> Numbers:
        sources, places = self._gathered(handles)
        return np.concatenate([np.ravel(source) for source in sources]).astype(dtype)[places]

    def whole(self, handles: Integers, dtype: np.dtype) -> Scalar:
        if not self.is_symbolic(handles):
            return as_whole(np.asarray(self.numbers(handles, dtype)))
        sources, places = self._gathered(handles)
        wholes = [as_whole(x) if isinstance(x, np.ndarray) else x for x in sources]
        if len(wholes) == 1:
            joined = cast(wholes[0], dtype)
        else:
            parts = zip(*(parts_of(x, dtype) for x in wholes), strict=True)
            sizes = list(map(_size, sources))
            joined = from_parts([arrays.join(each, sizes) for each in parts], dtype)
        return rearranged(joined, lambda part: arrays.take(part, np.asarray(places)))
