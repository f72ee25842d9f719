"""A `y0` that is a function of `rng`: each path draws its own start."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from kst import budgets
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.agreement import Arguments, values_for_rows
from kst.engine.tracing.layout import Form
from kst.engine.tracing.program import TracedFunction
from kst.engine.tracing.trace import trace
from kst.equation.bounds import Box
from kst.equation.draws import Draws, some_normals
from kst.noise.normals import draw
from kst.noise.streams import Stream
from kst.types import Array, Integers, Reals, UserFunction


@dataclass
class RandomStart:
    """A path's start depends on its number alone, so it is drawn only when it is needed."""

    function: UserFunction
    key: int
    box: Box | None = None
    traced: TracedFunction | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        counts = [1]
        self.example = self._plain(0, counts)
        with suppress(TraceError):
            samples: list[Arguments] = [{0: some_normals(max(counts))}]
            self.traced = trace(
                self.function,
                samples,
                form=Form(budgets.UNROLLED_STATES),
                begin=lambda x: {0: Draws.from_array(cast(Array, x[0]))},
            )

    def _normals(self, paths: Integers, count: int) -> Reals:
        return draw(self.key, Stream.STARTS, paths, range(1), count)[0].T

    def _plain(self, path: int, counts: list[int]) -> Array:
        def normals(count: int) -> Reals:
            counts.append(count)
            return self._normals(np.array([path]), count)[0]

        return np.array(self.function(Draws(normals)))

    def of(self, paths: Integers) -> Array:
        """Flat starts."""
        if self.traced:
            normals = self._normals(paths, self.traced.program.arguments[0].size)
            starts, is_left = values_for_rows(self.traced, normals)
            starts = starts.view(complex) if self.traced.program.result.is_complex else starts
        else:
            dtype = np.result_type(self.example, float)
            starts = np.empty((len(paths), self.example.size), dtype)
            is_left = np.ones(len(paths), bool)
        for k in np.flatnonzero(is_left):
            starts[k] = self._plain(paths[k], []).ravel()
        if not np.isfinite(starts).all():
            raise ValueError("y0 must be finite, but its function has drawn a start that is not.")
        if self.box:
            self.box.check_start(starts, None)
        return starts
