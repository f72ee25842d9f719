"""The `past` that a user's function gets. It works on plain numbers and on symbols."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from kst.engine.adapters.sparse import is_sparse
from kst.engine.ir.graph import Node, TraceError, walk
from kst.engine.ir.operations import Shape
from kst.engine.tracing.arithmetic import elementwise
from kst.engine.tracing.arrays import as_array, concrete, is_symbolic
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.symbols import Scalar, Symbol, parts_of, real_part, symbol, truth
from kst.types import Array, Integers, Reals, UserFunction

PAST = "past"
ANY_LAG = math.inf  # in the place of a `Lookup`: the past is the present, as in a probe

# From lags, the numbers of states, and those states now. Each has a last axis of paths.
Lookup = Callable[[Reals, Integers, Array], Array]


def looks_back(function: UserFunction | None) -> bool:
    with suppress(TypeError, ValueError):  # some compiled functions have no signature
        return function is not None and PAST in list(inspect.signature(function).parameters)[2:]
    return False


def held_at(y: Array) -> Lookup:
    return lambda lags, states, now: y[states] + 0 * lags


class Recall(NamedTuple):
    """A "recall" node: one real number, or a whole array of them, that a trace looks up."""

    node: Node
    lag: Node
    state: Node
    part: int  # 1 for the imaginary one
    is_of_the_noise: bool
    now: Node


def recalls_in(nodes: Iterable[Node], past: Node) -> Iterator[Recall]:
    """`past` is the input of that name. An inner one comes first."""
    for node in walk(nodes, lambda node: not node.uses & past.uses):
        if node.op == "recall":
            _, lag, state, part, is_of_the_noise, now = node.args
            yield Recall(node, lag, state, part.value, bool(is_of_the_noise.value), now)


class Past:
    """For one call. In a trace the `source` is a symbol, for the longest lag that is kept.

    `lag_axes` notes how many axes each lag had for one path. Among many paths, a further one is
    theirs.
    """

    def __init__(self, role: str, y: Array, shape: Shape, source: object, lag_axes: dict[int, int]):
        self._role, self._y, self._shape, self._source = role, y, shape, source
        self._lag_axes, self._calls = lag_axes, 0

    def __call__(self, lag: ArrayLike, index: object = ...) -> Array:
        if is_sparse(lag):
            raise ValueError(
                "`past` takes no sparse matrix. List the links: past(lags.data, lags.indices)."
            )
        if is_symbolic(index):
            raise TraceError("it picks a past state by the state or the time")
        states = np.arange(math.prod(self._shape)).reshape(self._shape)[concrete(index)]
        if isinstance(self._source, Symbol):
            return self._traced(lag, np.asarray(states), as_array(self._y)[index])
        return self._plain(np.asarray(lag, float), np.asarray(states))

    def _plain(self, lags: Reals, states: Integers) -> Array:
        is_one_path, self._calls = np.ndim(self._y) == len(self._shape), self._calls + 1
        if is_one_path:
            self._lag_axes[self._calls] = lags.ndim
        if lags.ndim <= self._lag_axes.get(self._calls, lags.ndim):
            lags = lags[..., None]
        now = np.reshape(self._y, (math.prod(self._shape), -1))[states]
        source = self._source
        value: Array = (
            source(lags, states[..., None], now) if callable(source) else now + np.zeros(lags.shape)
        )
        return value[..., 0][()] if is_one_path else value

    def _traced(self, lag: ArrayLike, states: Integers, present: Array) -> Array:
        longest, dtype = real_part(cast(Scalar, self._source)), as_array(present).dtype
        graph, is_of_the_noise = longest.graph, self._role == "diffusion"
        if not (is_symbolic(lag) or np.ndim(concrete(lag)) or concrete(lag)):
            return present
        if is_symbolic(lag):
            is_kept = as_array((as_array(lag) >= 0) & (as_array(lag) <= self._source))
            current_branch().raise_if(~truth(is_kept.all()))
        # Only with no lag at all does the noise move with the state, for a change of calculus.
        may_be_present = is_of_the_noise and (is_symbolic(lag) or not np.all(concrete(lag)))

        def recalled(lag: Scalar, state: Scalar, value: Scalar) -> Scalar:
            parts = []
            for part, now in enumerate(parts_of(value, dtype)):
                flags = (graph.constant(x, "int") for x in (part, is_of_the_noise))
                then = graph.make("recall", longest, real_part(lag), real_part(state), *flags, now)
                parts.append(real_part(lag).equals(0).select(now, then) if may_be_present else then)
            return cast(Scalar, symbol(*parts))

        return cast(Array, elementwise(recalled, as_array(lag), 1.0 * states, present))
