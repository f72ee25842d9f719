"""A function of one or more variables that is a polynomial on each cell of a grid."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kst.engine.ir.graph import Node, TraceError
from kst.engine.tracing.arithmetic import elementwise
from kst.engine.tracing.arrays import as_array
from kst.engine.tracing.lookups import count_below, row_reader
from kst.engine.tracing.symbols import Scalar, real_part, symbol
from kst.types import Array, Reals

MOST_REFINEMENT = 4


class Partition(NamedTuple):
    """The cells along one axis. The first and the last go on for ever."""

    edges: Reals
    is_continuous: bool  # the function, across the edges
    is_even: bool

    @classmethod
    def between(cls, breaks: Reals, is_continuous: bool) -> Self:
        """Even cells are found without a search, so take those if the breaks lie among them."""
        if not (np.isfinite(breaks).all() and breaks[0] < breaks[-1]):
            raise TraceError("its table has no width, or an infinite one")
        # A repeated end is a cell without width, whose polynomial holds from there outwards.
        width = breaks[-1] - breaks[0]
        before = [breaks[0] - width] if breaks[0] == breaks[1] else []
        after = [breaks[-1] + width] if breaks[-2] == breaks[-1] else []
        breaks = np.unique([*before, *breaks, *after])
        places = (breaks - breaks[0]) / np.diff(breaks).min()
        count = round(places[-1])
        is_even = count <= MOST_REFINEMENT * len(breaks) and np.allclose(
            places, places.round(), 0, 1e-9
        )
        if is_continuous and is_even:
            return cls(np.linspace(breaks[0], breaks[-1], count + 1), True, True)
        return cls(breaks, is_continuous, False)

    @property
    def centres(self) -> Reals:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def locate(self, x: Node) -> tuple[Node, Node]:
        """The cell of a point, and the point's distance from its centre."""
        count, start = len(self.edges) - 1, self.edges[0]
        cells = x.graph.constant(count, "int")
        if self.is_even:
            width = (self.edges[-1] - start) / count
            cell = ((x - start) * (1 / width)).apply("floor")
            cell = (cell > 0).select((cell < count).select(cell, count - 1), 0.0)
            cell = cell.apply("seam", cells)
            return cell, x - (cell * width + (start + width / 2))
        cell = count_below(self.edges[1:-1], x, inclusive=True)
        cell = cell.apply("seam", cells) if self.is_continuous else cell
        return cell, x - row_reader(self.centres)(cell, 0)


class Patches(NamedTuple):
    """The coefficients have the axes: cells and powers for each variable, then the values."""

    cells: Sequence[Partition]
    coefficients: Array

    @classmethod
    def of_curve(
        cls, cells: Partition, degree: int, derivative: Callable[[Reals, int], Array]
    ) -> Self:
        taylor = [derivative(cells.centres, k) / math.factorial(k) for k in range(degree + 1)]
        return cls([cells], np.stack(taylor, axis=1))

    @classmethod
    def of_b_splines(cls, knots: Sequence[Reals], weights: Array, degrees: Sequence[int]) -> Self:
        from scipy.interpolate import BSpline

        if np.isinf(weights).any():  # whether that gives NaN depends on the order of the sums
            raise TraceError("its table has an infinite entry")
        cells, axes, has_gaps = [], len(knots), np.isnan(weights).any()
        for t, k in zip(knots[::-1], degrees[::-1], strict=True):  # each puts two axes in front
            inner = t[k : len(t) - k]
            has_repeated_end = inner[0] == inner[1] or inner[-2] == inner[-1]
            repeats = np.unique(inner, return_counts=True)[1].max()
            is_continuous = repeats <= k and not (has_gaps or has_repeated_end)
            cells.append(Partition.between(inner, is_continuous))
            own = np.moveaxis(weights, axes + len(cells) - 2, 0)
            weights = cls.of_curve(cells[-1], k, BSpline(t, own, k)).coefficients
        return cls(cells[::-1], weights)

    def __call__(self, *point: object) -> Any:
        axes, shape = len(self.cells), self.coefficients.shape
        counts, powers, values = shape[: 2 * axes : 2], shape[1 : 2 * axes : 2], shape[2 * axes :]
        order = [*range(0, 2 * axes, 2), *range(2 * axes, len(shape)), *range(1, 2 * axes, 2)]
        table = self.coefficients.transpose(order).reshape(-1, math.prod(powers))
        parts = [table.real, table.imag] if table.dtype.kind == "c" else [table]
        readers = list(map(row_reader, parts))

        def at(value: Scalar, *coordinates: Scalar) -> Scalar:
            row, offsets = real_part(0), list[Node]()
            for cells, count, x in zip(self.cells, counts, coordinates, strict=True):
                cell, offset = cells.locate(real_part(x))
                row, offsets = cell if not offsets else row * count + cell, [*offsets, offset]
            row = row * math.prod(values) + real_part(value)
            terms = ([read(row, k) for k in range(table.shape[1])] for read in readers)
            # Those that all paths share come last, so that their sums slice the table.
            order = sorted(range(axes), key=lambda k: not offsets[k].is_varying)
            by_power = (np.array(each, object).reshape(powers).transpose(order) for each in terms)
            return symbol(*(_horner(each, [offsets[k] for k in order]) for each in by_power))

        given = (as_array(x) for x in point)
        spread = (x.reshape(x.shape + (1,) * len(values)) for x in given)
        return elementwise(at, np.arange(math.prod(values)).reshape(values), *spread)


def _horner(terms: NDArray[np.object_], offsets: Sequence[Node]) -> Node:
    """The terms have an axis for the powers of each offset."""
    inner = [_horner(each, offsets[1:]) for each in terms] if offsets[1:] else list(terms)
    total: Node = inner.pop()
    while inner:
        total = total.apply("fma", offsets[0], inner.pop())
    return total
