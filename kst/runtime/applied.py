"""One of the user's functions on many states, apart from any step: a payoff, or a density."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kst.engine.target.kernel import Call
from kst.model.delays.past import PAST
from kst.model.function import Inputs, Role
from kst.runtime.compiled.applied import code_of, extra_buffer, kernel_of
from kst.runtime.job import Job
from kst.runtime.plain.past import PlainPast
from kst.types import Array, Flags, Parameters, Reals, UserFunction


class Scene(NamedTuple):
    """The function's arguments. But for the times, each has the shape (rows, times, ...)."""

    y: Array
    times: Reals
    extras: Mapping[str, Array]


class Applied:
    """`offers` has an example of each extra that it may declare. The `shared` ones have one row."""

    def __init__(
        self,
        job: Job,
        role: str,
        given: UserFunction,
        offers: Parameters,
        shared: tuple[str, ...] = (),
    ):
        self.function, self.shared = job.model.examined(role, Role(given), offers), shared
        self.code, result = code_of(self.function, job.model), self.function.result
        self.obstacle = "it looks back" if self.function.looks_back else self.function.obstacle
        self.is_compiled = not self.obstacle and job.backend != "python"
        if not result.size:
            raise ValueError(f"`{role}` must return at least one number; got {result.shape}.")


class Application:
    """To a scene, whose arrays it reads anew at each call."""

    def __init__(self, applied: Applied, job: Job, scene: Scene):
        self._applied, self._function = applied, applied.function
        self._job, self._scene = job, scene
        rows, times, result = len(scene.y), len(scene.times), applied.function.result
        dtype = complex if result.is_complex else float
        self._values = np.empty((times, math.prod(result.shape), rows), dtype)
        self._left_to_python, self._call = np.ones((times, rows)), None
        if applied.is_compiled and (code := applied.code):
            kernel = kernel_of(code, applied.shared)
            swept = job.ensemble.rows(range(rows))[1] if code.swept else {}
            inputs: dict[str, int | NDArray[np.generic]] = dict(
                **self._function.buffers(job.model.start.params, swept),
                **{extra_buffer(k, code): np.ascontiguousarray(x) for k, x in scene.extras.items()},
                y=scene.y, times=scene.times, values=self._values, raises=self._left_to_python,
                rows=rows, outputs=times, blocks=-(-rows // kernel.lanes),
            )  # fmt: skip
            self._call = Call(kernel, inputs)

    def __call__(self, matters: Flags, past: PlainPast | None = None) -> Array:
        """With shape (times, entries, rows). Python is spared all but the rows that `matter`."""
        if self._call:
            self._call.run()
        if np.count_nonzero(self._left_to_python):
            with np.errstate(all="ignore"):
                for time, row in np.argwhere(self._left_to_python * matters.T).tolist():
                    self._values[time, :, row] = self._plain(self._inputs(row, time, past))
        return self._values

    def _inputs(self, row: int, time: int, past: PlainPast | None = None) -> Inputs:
        scene, call, given = self._scene, self._function.call, dict[str, object]()
        for name, values in scene.extras.items():
            like, own = np.asarray(call.extras[name]), 0 if name in self._applied.shared else row
            given[name] = values[own, time].astype(like.dtype).reshape(like.shape)[()]
        if past:
            given[PAST] = partial(
                past.of_columns(np.array([row])).look_up, call.role, scene.times[time]
            )
        ensemble = self._job.ensemble
        params = ensemble.row(row)[1] if ensemble.swept else ensemble.params
        return Inputs(scene.y[row, time].copy(), scene.times[time], params, given)

    def _plain(self, inputs: Inputs) -> Array:
        result, layout = self._function.call(*inputs), self._function.result
        if result.shape != layout.shape or np.iscomplexobj(result) > layout.is_complex:
            raise ValueError(
                f"`{self._function.call.role}` must always return numbers of one kind, in the "
                f"shape {layout.shape}; got {result.dtype}, {result.shape}."
            )
        return result.ravel()

    def check_trace(self, is_sound: Flags, rows: int) -> None:
        """Against plain calls, on so many of the sound rows at the last time."""
        with np.errstate(all="ignore"):
            self._function.check_trace(
                [self._inputs(row, -1) for row in np.flatnonzero(is_sound)[:rows]]
            )
