"""Check a traced function against plain calls."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kst.engine.graph import Graph, Node, evaluate
from kst.engine.operations import Value
from kst.engine.tracing.program import Program, TracedFunction
from kst.types import UserFunction

AGREEMENT = 1e-11  # relative to the largest number met on the way
ALONG_A_RUN = 1e-8  # looser, since a run may visit ill-conditioned states

Arguments = Mapping[int | str, object]  # of one call, by position or keyword


def call_with(function: UserFunction, arguments: Arguments) -> object:
    positional = [value for key, value in arguments.items() if isinstance(key, int)]
    return function(*positional, **{k: v for k, v in arguments.items() if isinstance(k, str)})


class _Replayed(NamedTuple):
    inputs: list[Node]
    outputs: list[Node]  # and then the condition under which it raises


@lru_cache(64)
def _replayed(program: Program) -> _Replayed:
    graph = Graph()
    inputs = [node for layout in program.arguments for node in layout.variables(graph)]
    values, raises = program.replay(graph, inputs, "numbers")
    return _Replayed(inputs, [*values, raises])


def first_mismatch(
    traced: TracedFunction,
    plain: Callable[[Arguments], object],
    samples: Sequence[Arguments],
    tolerance: float = AGREEMENT,
) -> Arguments | None:
    """The first of the samples at which the plain function gives other numbers."""
    program = traced.program
    inputs, outputs = _replayed(program)
    for sample in samples:
        given = zip(program.arguments, sample.values(), strict=True)
        numbers = [number for layout, value in given for number in layout.values(value)]
        known: dict[Node, Value] = dict(zip(inputs, numbers, strict=True))
        *values, raises = evaluate(outputs, known, {"numbers": traced.numbers})
        if raises:  # such points go back to plain Python anyway
            continue
        with np.errstate(all="ignore"):
            try:
                result = np.asarray(plain(sample))
            except Exception:
                return sample
            layout, found = program.result, program.result.assemble(values)
            if layout.is_whole and result.shape == 2 * layout.shape and _is_diagonal(result):
                result = result.diagonal()  # the program may hold just that
            if result.shape != layout.shape or (np.iscomplexobj(result) and not layout.is_complex):
                return sample
            expected = layout.flatten(result)
            if not ((found == expected).all() or _is_close(found, expected, known, tolerance)):
                return sample
    return None


def _is_diagonal(matrix: Value) -> bool:
    return matrix.ndim == 2 and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def _is_close(found: Value, expected: Value, known: dict[Node, Value], tolerance: float) -> bool:
    if np.abs(found - expected).max() <= tolerance * np.abs(found).max() < np.inf:
        return True
    met = (np.abs(x) for node, x in known.items() if node.kind == "real" and node.uses)
    largest = max(np.max(x, initial=0, where=np.isfinite(x)) for x in met)
    return np.allclose(found, expected, rtol=0, atol=tolerance * largest, equal_nan=True)
