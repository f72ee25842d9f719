"""Check a traced function against plain calls."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from kst.engine.ir.arrays import start_of_table
from kst.engine.ir.graph import Graph, Node, walk
from kst.engine.ir.operations import Value
from kst.engine.tracing.program import Program, TracedFunction
from kst.engine.transform.evaluation import evaluate_in_order
from kst.types import Array, Flags, Reals, UserFunction

AGREEMENT = 1e-11  # relative to the largest number met on the way
ALONG_A_RUN = 1e-8  # looser, since a run may visit ill-conditioned states

Arguments = Mapping[int | str, object]  # of one call, by position or keyword


def call_with(function: UserFunction, arguments: Arguments) -> object:
    positional = [value for key, value in arguments.items() if isinstance(key, int)]
    return function(*positional, **{k: v for k, v in arguments.items() if isinstance(k, str)})


class _Replayed(NamedTuple):
    inputs: list[Node]
    outputs: list[Node]  # and then the condition under which it raises
    order: list[Node]
    has_arrays: bool
    tables: dict[Node, int]  # with their starts. They are read in place.


@lru_cache(64)
def _replayed(program: Program) -> _Replayed:
    graph = Graph()
    inputs = [node for layout in program.arguments for node in layout.variables(graph)]
    values, raises = program.replay(graph, inputs, "numbers")
    order = walk([*values, raises], set(inputs).__contains__)
    has_arrays = any(x.shape for x in inputs + order)
    tables = {x: start for x in order if (start := start_of_table(x)) is not None}
    order = walk([*values, raises], {*inputs, *tables}.__contains__)
    return _Replayed(inputs, [*values, raises], order, has_arrays, tables)


def first_mismatch(
    traced: TracedFunction,
    plain: Callable[[int], object],
    samples: Sequence[Arguments],
    tolerance: float = AGREEMENT,
) -> int | None:
    """The number `k` of the first sample for which `plain(k)` is not what the trace gives."""
    layout = traced.program.result
    with np.errstate(all="ignore"):
        for k, (found, raises, largest) in enumerate(_outcomes(traced, samples)):
            if raises:  # such points go back to plain Python anyway
                continue
            try:
                result = np.asarray(plain(k))
            except Exception:  # the user's function raises where its trace does not
                return k
            if layout.is_whole and result.shape == 2 * layout.shape and _is_diagonal(result):
                result = result.diagonal()  # the program may hold just that
            if result.shape != layout.shape or (result.dtype.kind == "c" and not layout.is_complex):
                return k
            expected = layout.flatten(result)
            if found.tobytes() != expected.tobytes() and not _is_close(
                found, expected, largest, tolerance
            ):
                return k
    return None


def values_for_rows(traced: TracedFunction, *arguments: Array) -> tuple[Array, Flags]:
    """What a function gives for each row of its arguments, and whether Python must decide."""
    inputs, outputs, order, has_arrays, _ = _replayed(traced.program)
    if has_arrays:
        samples: list[Arguments] = [dict(enumerate(row)) for row in zip(*arguments, strict=True)]
        found = [x[:2] for x in _outcomes(traced, samples)]
        return np.array([values for values, _ in found]), np.array([x for _, x in found], bool)
    each = zip(traced.program.arguments, arguments, strict=True)
    rows = np.hstack([layout.flatten(x).reshape(len(x), -1) for layout, x in each])
    known: dict[Node, Value] = dict(zip(inputs, rows.T, strict=True))
    evaluate_in_order(order, known, {"numbers": traced.numbers})
    *values, raises = (np.broadcast_to(known[node], len(rows)) for node in outputs)
    return np.stack(values, axis=1).astype(float), raises > 0


class _Outcome(NamedTuple):
    values: Reals
    raises: bool
    largest: Callable[[], float]  # of the numbers met on the way


def _outcomes(traced: TracedFunction, samples: Sequence[Arguments]) -> Iterator[_Outcome]:
    """A program without arrays takes all samples at once."""
    program = traced.program
    inputs, outputs, order, has_arrays, tables = _replayed(program)

    def numbers(sample: Arguments) -> list[Value]:
        given = zip(program.arguments, sample.values(), strict=True)
        return [number for layout, value in given for number in layout.values(value)]

    def run(values: Iterable[Value]) -> dict[Node, Value]:
        known = dict(zip(inputs, values, strict=True))
        for x, start in tables.items():
            entries = traced.numbers[start : start + x.size].reshape(x.shape)
            known[x] = entries.view(np.int64) if x.kind == "int" else entries
        evaluate_in_order(order, known, {"numbers": traced.numbers})
        return known

    if has_arrays:
        for sample in samples:
            *values, raises = map((known := run(numbers(sample))).__getitem__, outputs)
            yield _Outcome(program.result.assemble(values), raises, partial(_largest, known))
    elif samples:
        known = run(np.array(list(map(numbers, samples))).T)
        table = np.empty((len(samples), len(outputs)))
        for column, node in enumerate(outputs):
            table[:, column] = known[node]
        for k, row in enumerate(table):
            yield _Outcome(row[:-1], row[-1], partial(_largest, known, k))


def _largest(known: dict[Node, Value], sample: int | None = None) -> float:
    met = (x for node, x in known.items() if node.kind == "real" and node.uses)
    sizes = (np.abs(x if sample is None or not np.ndim(x) else x[sample]) for x in met)
    return max(np.max(x, initial=0, where=np.isfinite(x)) for x in sizes)


def _is_diagonal(matrix: Value) -> bool:
    return matrix.ndim == 2 and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def _is_close(
    found: Reals, expected: Reals, largest: Callable[[], float], tolerance: float
) -> bool:
    if np.abs(found - expected).max() <= tolerance * np.abs(found).max() < np.inf:
        return True
    return np.allclose(found, expected, rtol=0, atol=tolerance * largest(), equal_nan=True)
