"""What `expect` and `calibrate` ask of their arguments, beside what every call does."""

import inspect

from kst.choosing.tolerance import Tolerance
from kst.model.delays.past import PAST, looks_back
from kst.model.roles import STOP, Observed
from kst.model.sde import SDE
from kst.runtime.job import Job
from kst.types import Array, Parameters, UserFunction


def after_the_run(
    of: UserFunction | None,
    observe: Observed | None,
    sde: SDE,
    stop: UserFunction | None,
    params: Parameters | None,
) -> tuple[UserFunction | None, Observed | None]:
    """The past is known only within the run, so an `of` that looks back is observed there."""
    if of is not None and not callable(of):
        raise TypeError(f"`of` must be a function of (y, t), not {type(of).__name__}.")
    if not (of and looks_back(of) and isinstance(sde, SDE)):
        return of, observe
    others = list(inspect.signature(of).parameters.values())[2:]
    known = PAST, *sde.params, *(params or ())
    may_stop = stop or any(event.then == STOP for event in sde.events)
    if may_stop or any(x.default is x.empty and x.name not in known for x in others):
        raise ValueError(
            "If paths may stop, or `of` takes other values of the run, it cannot take `past` too. "
            "Put what looks back into `observe`, and let `of` declare that."
        )
    return _as_observed, {**(observe or {}), "of": of}


def _as_observed(y: Array, t: float, of: Array) -> Array:
    return of


def check_paths(job: Job, paths: int | None, tolerance: Tolerance | None) -> None:
    if tolerance and paths is not None:
        raise ValueError("Give a tolerance or `paths`, not both: a tolerance chooses the paths.")
    if tolerance and job.ensemble.varies_by_path:
        raise ValueError(
            "A tolerance chooses the number of paths, so y0 and the parameters cannot have a value "
            "for each. Give `paths` in its place, or draw the start with a function of `rng`."
        )
    if not tolerance and paths is None and not job.ensemble.varies_by_path:
        raise ValueError("Give a tolerance, `atol` or `rtol`, or else the number of `paths`.")
