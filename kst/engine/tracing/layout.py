"""How an array of real or complex numbers lies in a list of real ones."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from kst.engine.graph import Node
from kst.engine.tracing.arrays import TracedArray, as_objects
from kst.engine.tracing.symbols import imaginary_part, real_part, symbol
from kst.types import Reals


class Layout(NamedTuple):
    """The elements lie in C order, each real part before its imaginary part."""

    shape: tuple[int, ...]
    is_complex: bool = False

    @classmethod
    def of(cls, value: object) -> Self:
        array = np.asarray(value)
        return cls(array.shape, array.dtype.kind == "c")

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def flatten(self, value: object) -> Reals:
        return np.array(value, dtype=complex if self.is_complex else float).ravel().view(float)

    def symbols(self, nodes: Sequence[Node]) -> Any:
        """The traced stand-in for an array or a number, which passes for one."""
        parts = (nodes[::2], nodes[1::2]) if self.is_complex else (nodes,)
        elements = np.fromiter(map(symbol, *parts), object).reshape(self.shape)
        return TracedArray(elements) if self.shape else elements[()]

    def nodes(self, value: object) -> list[Node]:
        parts = [real_part, imaginary_part] if self.is_complex else [real_part]
        return [part(x) for x in as_objects(value).flat for part in parts]
