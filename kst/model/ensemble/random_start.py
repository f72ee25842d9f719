"""A `y0` that is a function of `rng`: each path draws its own start."""

from collections.abc import Mapping
from contextlib import suppress
from typing import cast

import numpy as np

from kst import budgets
from kst.engine.ir.graph import Graph, TraceError, variables_in
from kst.engine.trace import trace
from kst.engine.tracing.agreement import values_for_rows
from kst.engine.tracing.layout import BY_ELEMENT, Form
from kst.engine.tracing.program import TracedFunction
from kst.engine.transform.smoothness import Flaw, flaws
from kst.model.draws import Draws, some_normals
from kst.model.ensemble.parameters import element
from kst.model.fingerprint import identity_of
from kst.model.sde import check_call, mentioned
from kst.noise.normals import draw
from kst.noise.streams import Stream
from kst.types import Array, Integers, Parameters, Reals, UserFunction

MOST_UNROLLED = 1024  # normal numbers. Without arrays, a trace takes all paths at once.


class RandomStart:
    """A path's start depends on its number and its parameters, so it is drawn only when needed.

    `swept` has an example of each swept parameter.
    """

    def __init__(self, function: UserFunction, key: int, plain: Parameters, swept: Parameters):
        self.function, self.key = function, key
        self.names = mentioned(function, {**plain, **swept}, after=1)
        check_call("y0", function, ["rng"], self.names)
        self._fixed = {name: plain[name] for name in self.names if name in plain}
        examples, counts = {name: swept[name] for name in self.names if name in swept}, [1]
        self._swept, self.example = list(examples), self._plain(0, examples, counts)
        self.traced: TracedFunction | None = None
        is_small = self.example.size <= budgets.UNROLLED_STATES and max(counts) <= MOST_UNROLLED
        with suppress(TraceError):
            self.traced = trace(
                function,
                [dict([(0, some_normals(max(counts))), *examples.items()])],
                self._fixed,
                form=BY_ELEMENT if is_small else Form(budgets.UNROLLED_STATES),
                begin=lambda x: {**x, 0: Draws.from_array(cast(Array, x[0]))},
            )

    @property
    def identity(self) -> object:
        return self.key, identity_of(self.traced)

    @property
    def flaws(self) -> frozenset[Flaw]:
        """In its parameters, which act through the same operations as the normal numbers."""
        if not (self.names and self.traced):
            return frozenset(Flaw if self.names else ())
        graph, program = Graph(), self.traced.program
        inputs = [node for layout in program.arguments for node in layout.variables(graph)]
        return flaws(program.replay(graph, inputs, "numbers").value, variables_in(inputs))

    def _normals(self, paths: Integers, count: int) -> Reals:
        return draw(self.key, Stream.STARTS, paths, range(1), count)[0].T

    def _plain(self, path: int, swept: Parameters, counts: list[int]) -> Array:
        def normals(count: int) -> Reals:
            counts.append(count)
            return self._normals(np.array([path]), count)[0]

        return np.array(self.function(Draws(normals), **self._fixed, **swept))

    def of(self, paths: Integers, swept: Mapping[str, Array]) -> Array:
        """Flat starts. `swept` has a value for each."""
        if self.traced:
            normals = self._normals(paths, self.traced.program.arguments[0].size)
            starts, is_left = values_for_rows(
                self.traced, normals, *(swept[k] for k in self._swept)
            )
            starts = starts.view(complex) if self.traced.program.result.is_complex else starts
        else:
            dtype = np.result_type(self.example, float)
            starts = np.empty((len(paths), self.example.size), dtype)
            is_left = np.ones(len(paths), bool)
        for k in np.flatnonzero(is_left):
            own = {name: element(swept[name][k:]) for name in self._swept}
            starts[k] = self._plain(paths[k], own, []).ravel()
        if not np.isfinite(starts).all():
            raise ValueError("y0 must be finite, but its function has drawn a start that is not.")
        return starts
