"""The coefficients of a double integral: a matrix, which for some bases is banded."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from kst.engine.ir.graph import Node
from kst.integrals.modes import Modes
from kst.types import Reals


class Dense:
    def __init__(self, matrix: Reals):
        self.matrix, self.size = matrix, len(matrix)

    def array(self) -> Reals:
        return self.matrix

    def trace(self) -> float:
        return float(self.matrix.trace())

    def squares(self) -> Reals:
        """The sum of the squared entries that each further mode adds."""
        squares = self.matrix**2
        return np.tril(squares).sum(axis=1) + np.triu(squares, 1).sum(axis=0)

    def expand(self, zeta: Reals) -> Reals:
        return zeta @ self.matrix @ zeta.swapaxes(-1, -2)

    def between(self, inner: Modes, outer: Modes) -> Node:
        """One entry of `expand`, in the few operations that a symbolic vector has."""
        return (inner @ cleaned(self.matrix) * outer).sum()


class Banded:
    """Like `Dense`, at a cost in proportion to `size`. `bands[d]` is the diagonal of offset d."""

    def __init__(self, bands: Mapping[int, ArrayLike], size: int):
        self.bands = {offset: np.asarray(band, float) for offset, band in bands.items()}
        self.size = size

    def _diagonals(self) -> Iterator[tuple[slice, slice, Reals]]:
        for offset, values in self.bands.items():
            if len(kept := np.trim_zeros(cleaned(values), "b")):
                row, column = max(-offset, 0), max(offset, 0)
                yield slice(row, row + len(kept)), slice(column, column + len(kept)), kept

    def array(self) -> Reals:
        matrix = np.zeros((self.size, self.size))
        for rows, columns, values in self._diagonals():
            np.fill_diagonal(matrix[rows, columns], values)
        return matrix

    def trace(self) -> float:
        return float(np.sum(self.bands.get(0, 0.0)))

    def squares(self) -> Reals:
        total = np.zeros(self.size)
        for rows, columns, values in self._diagonals():
            total[rows if rows.start else columns] += values**2
        return total

    def expand(self, zeta: Reals) -> Reals:
        product = np.zeros_like(zeta)
        for rows, columns, values in self._diagonals():
            product[..., columns] += zeta[..., rows] * values
        return product @ zeta.swapaxes(-1, -2)

    def between(self, inner: Modes, outer: Modes) -> Node:
        terms = (
            inner[rows] * outer[columns] * values for rows, columns, values in self._diagonals()
        )
        return sum((term.sum() for term in terms), inner.graph.zero)


def cleaned(values: Reals) -> Reals:
    """Rounding errors in place of exact zeros would each cost an operation."""
    return np.where(np.abs(values) < 1e-15, 0.0, values)
