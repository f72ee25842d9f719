"""Sums of products: `@`, `einsum` and their relatives, with dense or sparse matrices."""

import math
import string
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kst import budgets
from kst.engine.ir import arrays
from kst.engine.ir.columns import SumOfColumns
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arithmetic import call, elementwise, reduce
from kst.engine.tracing.arrays import (
    LargeArray,
    TracedArray,
    as_array,
    as_objects,
    check_size,
    concrete,
    wrap,
)
from kst.engine.tracing.branches import is_large, is_tracing
from kst.engine.tracing.storage import Numbers
from kst.engine.tracing.symbols import (
    DTYPES,
    Substitute,
    choose,
    real_part,
    rearranged,
    symbol,
    truth,
)
from kst.types import Integers

SPARSE = 0.25  # a constant matrix with a smaller share of entries skips its zeros
LETTERS = string.ascii_letters


def _operands(*given: object) -> list[TracedArray]:
    """In the dtype of their product."""
    operands = list(map(as_array, given))
    dtype = np.result_type(*(x.dtype for x in operands))
    if dtype not in DTYPES[1:]:
        raise TraceError(f"it sums products of {dtype}")
    return [x.astype(np.int64) if x.dtype == bool else x for x in operands]


def _unrolled(function: Substitute, *operands: TracedArray) -> Any:
    check_size(max(x.size for x in operands), budgets.SYMBOLIC_OPERANDS)
    return wrap(function(*map(as_objects, operands)))


def matmul(left: object, right: object) -> Any:
    a, b = _operands(left, right)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not fit")
    if not is_large(max(a.size, b.size)):
        return _unrolled(np.matmul, a, b)
    if b.ndim <= 2 and (rows := Rows.if_sparse(a, b)):
        return rows.times(b)
    if a.ndim <= 2 and (rows := Rows.if_sparse(b.T, a)):
        return rows.times(a.T).T
    first, second = "...ij"[-1 if a.ndim == 1 else 0 :], "j" if b.ndim == 1 else "...jk"
    return einsum(f"{first},{second}->...{'i' * (a.ndim > 1)}{'k' * (b.ndim > 1)}", a, b)


def tensordot(left: object, right: object, axes: Any = 2) -> Any:
    a, b = _operands(left, right)
    own, other = (range(-axes, 0), range(axes)) if isinstance(axes, int) else concrete(axes)
    first, second = list(LETTERS[: a.ndim]), list(LETTERS[a.ndim : a.ndim + b.ndim])
    for i, j in zip(np.ravel(own), np.ravel(other), strict=True):
        if a.shape[i] != b.shape[j]:
            raise ValueError(f"the shapes {a.shape} and {b.shape} do not fit")
        second[j] = first[i]
    return einsum(f"{''.join(first)},{''.join(second)}", a, b)


def dot(left: object, right: object) -> Any:
    a, b = as_array(left), as_array(right)
    if not (a.ndim and b.ndim):
        return call(np.multiply, a, b)
    return matmul(a, b) if b.ndim <= 2 else tensordot(a, b, (-1, -2))


def einsum(subscripts: str, *given: object, optimize: object = False) -> Any:
    operands = _operands(*given)
    inputs, output = _labels(subscripts, operands)
    if len(operands) == 1 and set(inputs[0]) == set(output):
        [only] = operands  # NumPy then gives a view
        return only.over(np.einsum(f"{inputs[0]}->{output}", only.cells))
    sizes: dict[str, int] = {}
    for labels, operand in zip(inputs, operands, strict=True):
        for label, size in zip(labels, operand.shape, strict=True):
            [sizes[label]] = np.broadcast_shapes(size, sizes.get(label, 1))
    if not is_large(math.prod(sizes.values())):
        return _unrolled(lambda *each: np.einsum(f"{','.join(inputs)}->{output}", *each), *operands)
    terms = list(zip(inputs, operands, strict=True))
    while len(terms) > 2:  # the cheapest pair first
        pairs = [(i, j) for j in range(len(terms)) for i in range(j)]
        i, j = min(
            pairs, key=lambda p: math.prod(sizes[x] for x in {*terms[p[0]][0], *terms[p[1]][0]})
        )
        pair = [terms.pop(j), terms.pop(i)]
        needed = output + "".join(labels for labels, _ in terms)
        kept = "".join(x for x in sizes if x in needed and x in pair[0][0] + pair[1][0])
        terms.append((kept, as_array(_contract(pair, kept, sizes))))
    return _contract(terms, output, sizes)


def _labels(subscripts: str, operands: list[TracedArray]) -> tuple[list[str], str]:
    """A letter for each axis of each operand, and of the result."""
    given, arrow, output = subscripts.replace(" ", "").partition("->")
    inputs = given.split(",")
    if not arrow:
        counts = Counter(filter(str.isalpha, given))
        output = "..." + "".join(sorted(x for x in counts if counts[x] == 1))
    spare = "".join(x for x in LETTERS if x not in subscripts)
    extra = [x.ndim - len(s.replace(".", "")) for s, x in zip(inputs, operands, strict=True)]
    most = max(extra)
    inputs = [s.replace("...", spare[most - k : most]) for s, k in zip(inputs, extra, strict=True)]
    return inputs, output.replace("...", spare[:most])


def _contract(terms: list[tuple[str, TracedArray]], output: str, sizes: dict[str, int]) -> Any:
    """Broadcast the factors against each other, multiply, and sum. The product is never stored."""
    present = "".join(labels for labels, _ in terms)
    joint = output + "".join(x for x in sizes if x in present and x not in output)
    shape = tuple(sizes[x] for x in joint)

    def spread(labels: str, factor: TracedArray) -> Any:
        axes = list(map(joint.index, labels))
        whole = rearranged(factor.whole(), lambda part: arrays.spread(part, shape, axes))
        return LargeArray.of(whole, shape)

    first, *second = (spread(*term) for term in terms)
    product = call(np.multiply, first, *second) if second else first
    return reduce(np.add, product, tuple(range(len(output), len(joint))))


class Rows(NamedTuple):
    """A constant sparse matrix: row `i` has the entries from ``starts[i]`` to ``starts[i + 1]``."""

    starts: Integers
    columns: Integers
    entries: Numbers

    @classmethod
    def of(cls, rows: Integers, columns: Integers, entries: Numbers, height: int) -> "Rows":
        order = np.argsort(rows.astype(np.min_scalar_type(height)), kind="stable")  # by radix
        starts = np.cumsum(np.append(0, np.bincount(rows, minlength=height)))
        return cls(starts, columns[order], entries[order])

    @classmethod
    def if_sparse(cls, matrix: TracedArray, factor: TracedArray) -> "Rows | None":
        """If it, or the factor that it will be multiplied by, is mostly zeros."""
        if matrix.ndim != 2 or matrix.is_symbolic:
            return None
        numbers = concrete(matrix)
        if not (np.any(numbers) and (_is_rare(factor) or np.mean(numbers != 0) < SPARSE)):
            return None
        rows, columns = np.nonzero(numbers)
        return cls.of(rows, columns, numbers[rows, columns], len(numbers))

    def times(self, x: TracedArray) -> Any:
        """Rows of like length are padded to one length, and summed in one loop."""
        lengths, entries = np.diff(self.starts), self.entries
        if _is_rare(x) and entries.dtype == float and entries.any() and np.isfinite(entries).all():
            return self._by_columns(x)
        if lengths.max() * len(lengths) <= 1.25 * len(self.entries) + len(lengths):
            return self._some_rows(np.arange(len(lengths)), x)
        classes = np.ceil(2 * np.log2(lengths + 0.5))
        groups = [np.flatnonzero(classes == each) for each in np.unique(classes)]
        parts = [as_array(self._some_rows(rows, x)) for rows in groups]
        return np.concatenate(parts)[np.argsort(np.concatenate(groups))]

    def _by_columns(self, x: TracedArray) -> Any:
        height, vector = len(self.starts) - 1, real_part(x.whole())
        rows = np.repeat(np.arange(height), np.diff(self.starts))
        turned, graph = Rows.of(self.columns, rows, self.entries, len(x)), vector.graph
        indices = (arrays.table(graph, each, "int") for each in (turned.starts, turned.columns))
        operation = SumOfColumns((height,), len(x), len(rows))
        sums = operation.apply(graph, vector, *indices, arrays.table(graph, turned.entries))
        return LargeArray.of(symbol(sums), (height,))

    def _some_rows(self, rows: Integers, x: TracedArray) -> Any:
        first, lengths = self.starts[rows, None], np.diff(self.starts)[rows, None]
        if not lengths.any():
            return wrap(np.zeros((len(rows), *x.shape[1:]), np.result_type(x.dtype, self.entries)))
        # A padding of zero would make NaN of an infinity. So a row starts with its first term, made
        # so small that adding the true one leaves no trace of it. Integers have no infinity.
        counts = np.arange(lengths.max()) - (lengths.max() - lengths)
        places = np.minimum(first + counts.clip(0), len(self.entries) - 1)
        is_exact = np.result_type(x.dtype, self.entries).kind in "biu"
        weights = self.entries[places] * np.where(counts < 0, 0 if is_exact else 2.0**-200, 1)
        weights = weights.reshape(weights.shape + (1,) * (x.ndim - 1))
        terms = call(np.multiply, weights, picked(x, self.columns[places]))
        sums = as_array(reduce(np.add, terms, axis=1))
        has_entries = lengths.reshape(-1, *[1] * (x.ndim - 1)) > 0
        if has_entries.all():
            return sums
        return elementwise(
            lambda has, x: choose(truth(has), x, sums.dtype.type(0)), has_entries, sums
        )


def _is_rare(x: TracedArray) -> bool:
    """Whether it is a vector of flags that the function was given, perhaps as numbers."""
    if not (isinstance(x, LargeArray) and x.ndim == 1 and x.is_symbolic and x.dtype != complex):
        return False
    node = real_part(x.whole())
    return node.op == "to_real" and node.args[0] in node.graph.rare


def picked(x: Any, places: Integers) -> Any:
    """``x[places]``, which a trace makes one loop of if there are many."""
    if is_tracing() and is_large(places.size) and not isinstance(x, LargeArray):
        x = LargeArray.of(as_array(x).whole(), x.shape)
    return x[places]


def scattered(indices: object, values: object, shape: Sequence[int]) -> Any:
    """Zeros of this shape, to which the values have been added at the indices."""
    size = math.prod(shape)
    targets = np.asarray(np.arange(size).reshape(shape)[concrete(indices)])
    terms = as_array(np.broadcast_to(as_array(values), targets.shape)).ravel()
    rows = Rows.of(targets.ravel(), np.arange(targets.size), np.ones(targets.size, int), size)
    return as_array(rows.times(terms)).reshape(shape)
