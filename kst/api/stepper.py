"""`Stepper`: check what the user asks for, and hand it to a course."""

import math
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kst import defaults
from kst.api.prepare import check_is_equation, prepare
from kst.api.results.attrs import attrs_of
from kst.api.settle import endless, settled
from kst.choosing.checks.review import why_paths_fail
from kst.choosing.survey.forcing import with_breaks
from kst.errors import one_of, positive_number, warn
from kst.integrals import cuts
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE, without_logs
from kst.noise.breaks import Breaks, UserBreaks
from kst.noise.grid import Grid, spare_share
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.parameters import traced_with
from kst.runtime.run import Course
from kst.step.carry import Status
from kst.tasks.paths.execute import checked_workers
from kst.types import Array, Parameters, Reals, Seed, UserFunction

USUAL_STEPS = 128  # that "auto" takes the run to have
CHECKS_APART = 8  # as a factor of the steps taken


class Stepper:
    """Paths that are compiled once and moved on at will: for control, filters and splitting.

    Advancing through some times gives the numbers of `solve` with those `times`, and with the
    attributes `scheme`, `integrals`, `q`, `dt` and `seed`. A Stepper can be pickled and copied.

    Parameters
    ----------
    sde, y0, paths, scheme, integrals, q, params, stop, seed, workers, backend, history
        As in `solve`. "auto" cannot know the span, and so may choose another scheme than there.
    t : float
        The time of the start.
    dt : float
        Each advance takes the fewest equal steps that are no longer.
    breaks : "auto" or array, optional
        As in `solve`. They are sought anew for each advance, which takes some milliseconds.
    """

    def __init__(
        self,
        sde: SDE,
        y0: InitialState,
        t: float = 0.0,
        *,
        dt: float,
        paths: int | None = None,
        scheme: SchemeChoice = "auto",
        integrals: GeneratorChoice = defaults.GENERATOR,
        q: cuts.UserCuts = "auto",
        params: Parameters | None = None,
        stop: UserFunction | None = None,
        seed: Seed = None,
        workers: int | None = None,
        backend: str = "auto",
        breaks: UserBreaks = None,
        history: UserHistory = None,
    ):
        check_is_equation(sde)
        self._sde, self._dt, t = without_logs(sde), positive_number("dt", dt), _time(t)
        backend = one_of("backend", backend, ["auto", "compiled", "python"])
        job = prepare(
            self._sde, y0, endless(Grid([t, t + USUAL_STEPS * self._dt], dt)), scheme=scheme,
            integrals=integrals, q=q, paths=paths, seed=seed, stop=stop, params=params,
            save_state=False, history=history,
        )  # fmt: skip
        job, choice = settled(job, backend)
        self._attrs, self._method = attrs_of(choice), job.method
        self._course = Course(job, backend, checked_workers(workers))
        asked = Breaks.of(breaks)
        self._breaks = asked if asked.are_sought or len(asked.times) else None
        self._next_check, self._is_warned = 1, False
        self._look_at_the_course()

    def _look_at_the_course(self) -> None:
        """Whenever that may have new arrays."""
        course = self._course
        self._y = course.carry["y"].reshape(course.shape + course.state_shape)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_course": copy(self._course), "_y": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._look_at_the_course()

    def __repr__(self) -> str:
        return f"<Stepper: {self.scheme}, at t={self.t:g}, y of shape {self._y.shape}>"

    def advance(self, t: float, params: Parameters | None = None) -> Array:
        """Go on to the time `t`, and return `y`. An error loses nothing: see `t` for where it is.

        Parameters
        ----------
        t : float
        params : mapping, optional
            New values, which stay. One with a further, leading axis has a value for each path.
            Only the first of each shape is compiled.
        """
        course, dt = self._course, self._dt
        t = t if type(t) is float else _time(t)
        if not course.t <= t < math.inf:
            raise ValueError(f"The Stepper is at t={course.t}, and cannot go on to t={t}.")
        if params:
            self._change(params)
        if t > course.t:
            if course.steps >= self._next_check:
                course.check_traces()
                self._next_check = CHECKS_APART * course.steps
            count = math.ceil((t - course.t) / dt - spare_share(dt, course.rounding(t)))
            if self._through_breaks(t) if self._breaks else course.go(t, count or 1):
                self._mind_failures()
        return self._y.copy()

    def _through_breaks(self, t: float) -> int:
        assert self._breaks
        job = self._course.job
        model = copy(job.model)
        model.start = model.start._replace(t=self.t, t_end=t)
        leg = replace(job, model=model, grid=Grid([self.t, t], self._dt))
        grid = with_breaks(leg, self._breaks).grid
        each = zip(grid.edges[1:].tolist(), grid.counts.tolist(), grid.is_break[1:], strict=False)
        return [self._course.go(*leg) for leg in each][-1]

    def _change(self, params: Parameters) -> None:
        course = self._course
        if not hasattr(params, "items"):
            raise TypeError(f"params must map names to values, like {{'rate': 2}}, not {params!r}.")
        if not course.write_inputs(params):
            course.job = traced_with(course.job, self._sde, params)
            self._look_at_the_course()

    def _mind_failures(self) -> None:
        carry = self._course.carry
        has_failed = carry["status"] == Status.FAILED
        carry["y"][has_failed] = np.nan
        if has_failed.any() and not self._is_warned:
            self._is_warned = True
            warn(
                f"{has_failed.sum()} of {len(has_failed)} paths failed by t={self.t:.6g}. They are "
                f"marked in `status`, as later ones will be. {why_paths_fail(carry)}"
            )

    def take(self, indices: ArrayLike) -> None:
        """Go on with these paths, in any number, at each point of a sweep.

        Each has all that it carries, such as its status and its own parameters. The first copy of
        a path keeps its future, and further ones get independent futures.

        Parameters
        ----------
        indices : array of int, or of bool
        """
        given, count = np.atleast_1d(indices), self._course.shape[-1]
        if given.ndim > 1 or (given.size and given.dtype.kind not in "biu"):
            raise TypeError(f"`take` needs a list of integers; got {given.dtype}, {given.shape}.")
        if not (given.size and len(paths := np.arange(count)[given])):
            raise ValueError("`take` must keep at least one path.")
        self._course.take(paths)
        _, firsts = np.unique(paths, return_index=True)
        if len(firsts) < len(paths):
            self._course.renew(np.delete(np.arange(len(paths)), firsts))
        self._look_at_the_course()

    @property
    def y(self) -> Array:
        """A copy of the states, with shape ``(paths, *shape)``, after the axes of any sweep.

        Assign to it to set them. A path that has ended stays so.
        """
        return self._y.copy()

    @y.setter
    def y(self, states: ArrayLike) -> None:
        y, shape = np.asarray(states), self._y.shape
        if not np.can_cast(y.dtype, self._y.dtype, "same_kind"):
            raise TypeError(f"y must be numbers that fit {self._y.dtype}; got {y.dtype}.")
        y = y[..., None] if (*y.shape, 1) == shape else y
        if y.shape != shape[len(shape) - y.ndim :]:
            raise ValueError(f"y must have the shape {shape}, or that of one state; got {y.shape}.")
        y = np.broadcast_to(y, shape).reshape(self._course.carry["y"].shape)
        self._course.set_states(y)

    @property
    def t(self) -> float:
        """The time that the paths have reached."""
        return self._course.t

    @property
    def status(self) -> NDArray[np.int8]:
        """For each path: 0 under way, 1 stopped, 2 failed."""
        return self._course.carry["status"].astype(np.int8).reshape(self._course.shape)

    @property
    def stop_time(self) -> Reals:
        """For each path, and NaN unless it has stopped."""
        times = self._course.carry.get("stop_time", np.full(self._course.shape, np.nan))
        return np.where(self.status == Status.STOPPED, times.reshape(self._course.shape), np.nan)

    @property
    def scheme(self) -> SchemeChoice:
        return self._method.scheme_choice

    @property
    def integrals(self) -> GeneratorChoice:
        return self._method.generator_choice

    @property
    def q(self) -> int | str:
        return cast(int | str, self._attrs["q"])

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def seed(self) -> int:
        return cast(int, self._attrs["seed"])


def _time(t: object) -> float:
    if not isinstance(t, int | float | np.integer | np.floating):
        raise TypeError(f"t must be one real number, not {t!r:.100}.")
    return float(t)
