"""The lags at which a run's functions look back: from their traces, or else from a probe."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kst.engine.ir.graph import Graph, Node, variables_in, walk
from kst.engine.trace import nearby
from kst.engine.transform.evaluation import evaluate
from kst.model.delays.past import PAST, recalls_in
from kst.model.ensemble.ensemble import Ensemble
from kst.model.function import Function, Start
from kst.types import Array, Integers, Reals


class Lags(NamedTuple):
    """Of one function."""

    role: str
    known: Reals  # those that are constant in a run, or else were seen at its start
    doubt: str = ""  # why there may be others
    follow_the_state: bool = False
    parameters: frozenset[str] = frozenset()  # on which they may depend


def lags_of(function: Function, ensemble: Ensemble, start: Start) -> Lags:
    return _traced(function, ensemble) if function.traced else _probed(function, start)


def check(every: Sequence[Lags], max_lag: float | None) -> None:
    for lags in every:
        if lags.doubt and max_lag is None:
            raise ValueError(
                f"kst must know how much of the past to keep, but {lags.doubt}. Pass "
                "SDE(max_lag=...)."
            )
        check_within(f"`{lags.role}`", lags.known, max_lag or math.inf)


def check_within(who: str, lags: Reals, longest: float) -> None:
    if not (is_sound := (lags >= 0) & (lags < math.inf)).all():
        raise ValueError(f"{who} has a lag of {lags[~is_sound][0]:g}. A lag is a number from 0 up.")
    if (lags > longest).any():
        raise ValueError(
            f"{who} has a lag of {lags.max():g}, but only the last {longest:g} of the past is "
            "kept. Pass a longer SDE(max_lag=...)."
        )


def _traced(function: Function, ensemble: Ensemble) -> Lags:
    assert function.traced
    graph, (program, numbers), role = Graph(), function.traced, function.call.role
    keys = [0, 1, *function.call.extras, *function.symbolic]
    inputs = {key: x.variables(graph) for key, x in zip(keys, program.arguments, strict=True)}
    values, raises = program.replay(graph, [x for each in inputs.values() for x in each], "numbers")
    lags = list({x.lag: None for x in recalls_in([*values, raises], *inputs[PAST])})

    parameters = {name: variables_in(inputs[name]) for name in function.symbolic}
    names = [name for name in parameters if parameters[name] & variables_in(lags)]
    moving = variables_in(lags) & ~sum(parameters.values())
    constant, found = [x for x in lags if not x.uses & moving], [np.empty(0)]
    is_by_element = not any(x.shape or x.op == "array" for x in walk(constant))
    for rows in _rows_of(names, function, ensemble, is_by_element):
        known: dict[Node, Array] = {}
        for name in names:
            layout = function.symbolic[name]
            own = rows[name][0].view(complex if layout.is_complex else float)
            each = rows[name].T if is_by_element else layout.values(own)
            known.update(zip(inputs[name], each, strict=True))
        found += map(np.ravel, evaluate(constant, known, {"numbers": numbers}))
    doubt = f"a lag in `{role}` depends on the time or the state" * bool(moving)
    follow_the_state = bool(moving & ~variables_in(inputs[1]))
    return Lags(role, np.unique(np.concatenate(found)), doubt, follow_the_state, frozenset(names))


def _rows_of(
    names: Sequence[str], function: Function, ensemble: Ensemble, at_once: bool
) -> Iterator[dict[str, Reals]]:
    """The values that these parameters have together, as rows of real numbers."""
    axes, swept = len(ensemble.dims), ensemble.swept
    shape = np.broadcast_shapes(*(swept[name].shape[:axes] for name in names if name in swept))
    columns = {}
    for name in names:
        layout = function.symbolic[name]
        values = swept[name] if name in swept else np.asarray(ensemble.params[name])
        spread = np.broadcast_to(values, shape + layout.shape)
        columns[name] = layout.flatten(spread).reshape(-1, layout.size)
    for rows in [slice(None)] if at_once else (slice(k, k + 1) for k in range(math.prod(shape))):
        yield {name: x[rows] for name, x in columns.items()}


def _probed(function: Function, start: Start) -> Lags:
    def asked_at(y: Array) -> Reals:
        asked = [np.empty(0)]

        def note(lags: Reals, states: Integers, now: Array) -> Array:
            asked.append(lags.ravel())
            return now + 0 * lags

        function.probe(y, start.t, start.params, {PAST: note})
        return np.unique(np.concatenate(asked))

    here, call = asked_at(start.y), function.call
    follow_the_state = not np.array_equal(here, asked_at(nearby(start.y)))
    return Lags(call.role, here, function.obstacle, follow_the_state, frozenset(call.names))
