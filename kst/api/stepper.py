"""`Stepper`: check what the user asks for, and hand it to a run."""

import math
from copy import copy
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from kst import defaults, machine
from kst.api.arguments import job_of
from kst.choosing.default import choose
from kst.choosing.settle import check_it_can_pause, settled
from kst.errors import positive_number
from kst.integrals import cuts
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE, checked_params
from kst.noise.breaks import UserBreaks
from kst.noise.grid import Grid
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.job import Job, traced_if_fit
from kst.runtime.parameters import aligned_states
from kst.runtime.run import Run
from kst.step.carry import Status
from kst.tasks.paths.stepping import Stepping
from kst.types import Array, Parameters, Reals, Seed, UserFunction

USUAL_STEPS = 128  # that "auto" takes the run to have
HISTORY_RECORDS = 128  # at least, in the longest lag


class Stepper:
    """Paths that are compiled once and moved on at will: for control, filters and splitting.

    Advancing through some times gives the numbers of `solve` with those `times`, and with the
    attributes `scheme`, `integrals`, `q`, `dt` and `seed`, as long as those stay the same
    and no forcing has shortened its steps.

    A Stepper can be copied, and pickled within one version of kst.

    Parameters
    ----------
    sde, y0, paths, scheme, integrals, q, params, stop, seed, workers, backend, history
        As in `solve`. "auto" cannot know the span, and so may choose another scheme than there.
    t : float
        The time of the start.
    dt : float, optional
        The longest step. Each advance takes the fewest equal steps that are no longer. Unless a
        scheme is named, kst shortens them until the paths are right in law, and checks that again
        when you change the parameters or the states.
    breaks : "auto", array or None
        As in `solve`. They are sought a stretch ahead, and anew when a parameter that moves them
        is changed.
    """

    def __init__(
        self,
        sde: SDE,
        y0: InitialState,
        t: float = 0.0,
        *,
        dt: float | None = None,
        paths: int | None = None,
        scheme: SchemeChoice = "auto",
        integrals: GeneratorChoice = defaults.GENERATOR,
        q: cuts.UserCuts = "auto",
        params: Parameters | None = None,
        stop: UserFunction | None = None,
        seed: Seed = None,
        workers: int | None = None,
        backend: str = "auto",
        breaks: UserBreaks = "auto",
        history: UserHistory = None,
    ):
        longest, t = math.inf if dt is None else positive_number("dt", dt), _time(t)
        usual = max(abs(t), 1) / USUAL_STEPS if dt is None else longest
        job = job_of(
            sde, y0, Grid([t, t + USUAL_STEPS * usual], usual).endless(), paths=paths,
            params=params, stop=stop, history=history, breaks=breaks, scheme=scheme,
            integrals=integrals, q=q, seed=seed, backend=backend, save_state=False,
        )  # fmt: skip
        check_it_can_pause(job)
        if job.delay.history and (job.owns_its_steps or dt is None):
            job = job.with_grid(_for_a_history(job))
        used = traced_if_fit(lambda x: settled(x, choose(x)), job)
        self._dt, self._seed = None if dt is None else longest, cast(int, job.source.seed)
        run = Run(used, machine.threads(workers))
        self._stepping = Stepping(run, longest, job.owns_its_steps)

    @property
    def _run(self) -> Run:
        return self._stepping.run

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_stepping": copy(self._stepping)}

    def __repr__(self) -> str:
        return f"<Stepper: {self.scheme}, at t={self.t:g}, y of shape {self._run.y.shape}>"

    def advance(self, t: float, params: Parameters | None = None) -> Array:
        """Go on to the time `t`, and return `y`. An error loses nothing: see `t` for where it is.

        Parameters
        ----------
        t : float
        params : mapping, optional
            New values, which stay. One with a further, leading axis has a value for each path.
            Only the first of each shape is compiled.
        """
        stepping, t = self._stepping, t if type(t) is float else _time(t)
        run = stepping.run
        if not run.t <= t < math.inf:
            raise ValueError(f"The Stepper is at t={run.t}, and cannot go on to t={t}.")
        if params:
            stepping.change(params if type(params) is dict else checked_params(params))
        if t > run.t:
            stepping.advance(t)
        return run.y.copy()

    def take(self, indices: ArrayLike) -> None:
        """Go on with these paths, in any number, at each point of a sweep.

        Each has all that it carries, such as its status and its own parameters. The first copy of
        a path keeps its future, and further ones get independent futures.

        Parameters
        ----------
        indices : array of int, or of bool
        """
        given, count = np.atleast_1d(indices), self._run.shape[-1]
        if given.ndim > 1 or (given.size and given.dtype.kind not in "biu"):
            raise TypeError(f"`take` needs a list of integers; got {given.dtype}, {given.shape}.")
        if not (given.size and len(paths := np.arange(count)[given])):
            raise ValueError("`take` must keep at least one path.")
        self._run.take(paths)
        _, firsts = np.unique(paths, return_index=True)
        if len(firsts) < len(paths):
            self._run.renew(np.delete(np.arange(len(paths)), firsts))

    @property
    def y(self) -> Array:
        """The states, read-only, with shape ``(paths, *shape)``, after the axes of any sweep.

        Assign to it to set them. A labelled value is aligned. A path that has ended stays so.
        """
        y = self._run.y.copy()
        y.flags.writeable = False
        return y

    @y.setter
    def y(self, states: ArrayLike) -> None:
        is_labelled = isinstance(states, xr.DataArray | pd.Series | pd.DataFrame)
        y = aligned_states(states, self._run.job) if is_labelled else np.asarray(states)
        shape = self._run.y.shape
        if not np.can_cast(y.dtype, self._run.y.dtype, "same_kind"):
            raise TypeError(f"y must be numbers that fit {self._run.y.dtype}; got {y.dtype}.")
        y = y[..., None] if (*y.shape, 1) == shape else y
        if y.shape != shape[len(shape) - y.ndim :]:
            raise ValueError(f"y must have the shape {shape}, or that of one state; got {y.shape}.")
        y = np.broadcast_to(y, shape).reshape(self._run.carry["y"].shape)
        self._stepping.set_states(y)

    @property
    def t(self) -> float:
        """The time that the paths have reached."""
        return self._run.t

    @property
    def status(self) -> NDArray[np.int8]:
        """For each path: 0 under way, 1 stopped, 2 failed."""
        return self._run.carry["status"].astype(np.int8).reshape(self._run.shape)

    @property
    def stop_time(self) -> Reals:
        """For each path, and NaN unless it has stopped."""
        times = self._run.carry.get("stop_time", np.full(self._run.shape, np.nan))
        return np.where(self.status == Status.STOPPED, times.reshape(self._run.shape), np.nan)

    @property
    def scheme(self) -> SchemeChoice:
        return self._run.backend.job.method.scheme_choice

    @property
    def integrals(self) -> GeneratorChoice:
        return self._run.backend.job.method.generator_choice

    @property
    def q(self) -> int | str:
        q = self._run.backend.job.method.q
        return q if isinstance(q, int) else cuts.as_text(dict(q))

    @property
    def dt(self) -> float | None:
        """The longest step that it takes now."""
        checked = self._stepping.checked
        return checked.longest if checked and checked.longest < math.inf else self._dt

    @property
    def seed(self) -> int:
        return self._seed


def _for_a_history(job: Job) -> Grid:
    """The history is kept at the spacing of the first grid, which later steps may undercut."""
    halvings = math.ceil(math.log2(job.grid.longest_step * HISTORY_RECORDS / job.delay.reach))
    step = job.grid.longest_step / 2 ** max(halvings, 0)
    return Grid(job.grid.times[0] + np.array([0, USUAL_STEPS * step]), step).endless()


def _time(t: object) -> float:
    if not isinstance(t, int | float | np.integer | np.floating):
        raise TypeError(f"t must be one real number, not {t!r:.100}.")
    return float(t)
