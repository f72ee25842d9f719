"""Events and running values, as the user states them."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from kst.errors import one_of, whole_number
from kst.types import Reals, UserFunction

LONGEST_NAME = 248  # netCDF's limit, less the longest ending that kst adds


class Event:
    """Something that happens to a path at a level, on a date or at random.

    An event acts at its own time, and the rest of the step follows. The result gains the cumulative
    ``<name>_count``. If `when` or `rate` returns several values, each is a unit that fires by
    itself, along the dimension ``<name>_unit``.

    Parameters
    ----------
    name : str
    when : callable, optional
        Fires as the number ``when(y, t)`` reaches zero from above, between steps too.
    at : sequence of float, optional
        Fires at those of these times that lie after the start. The first may also be the start,
        unless `y0` is from an earlier result. With `when` too, that is tested only on these dates,
        and fires if it is at most zero.
    rate : float or callable, optional
        Fires at this Poisson intensity, which may be ``rate(y, t)``.
    then : callable, "stop" or None
        ``then(y, t)`` returns the new state. It may declare `fired`, which tells the units that
        did, and `rng`, which has NumPy's `normal`, `uniform`, `exponential`, `gamma`, `poisson` and
        `choice`. None only counts.
    keep : int
        How many firings to record for each path, in ``<name>_time``, and for a single unit in
        ``<name>_y``, the state before `then`.
    at_start : bool, optional
        Whether a `when` that starts at or below zero fires then, or waits until it has been above.
        By default it fires if `then` stops the path or lifts `when` above zero.
    """

    def __init__(
        self,
        name: str,
        *,
        when: UserFunction | None = None,
        at: ArrayLike | None = None,
        rate: float | UserFunction | None = None,
        then: UserFunction | str | None = None,
        keep: int = 0,
        at_start: bool | None = None,
    ):
        self.name = checked_name("An event's name", name)
        if when is None and at is None and rate is None:
            raise ValueError(f"The event {name!r} has no trigger. Give it `when`, `at` or `rate`.")
        if rate is not None and not (when is None and at is None):
            raise ValueError(
                f"The event {name!r} has a `rate` beside `when` or `at`. Make two events of it."
            )
        if when is not None and not callable(when):
            raise TypeError(f"`when` of {name!r} must be a function of (y, t), not {when!r}.")
        if not (
            rate is None
            or callable(rate)
            or (isinstance(rate, Real) and 0 <= float(rate) < math.inf)
        ):
            raise ValueError(
                f"`rate` of {name!r} must be a function, or a finite number that is not negative; "
                f"got {rate!r}."
            )
        if not (then is None or callable(then) or (isinstance(then, str) and then == "stop")):
            raise ValueError(
                f'`then` of {name!r} must be a function, "stop" or None; got {then!r}.'
            )
        if not isinstance(at_start, bool | np.bool_ | None):
            raise TypeError(f"`at_start` of {name!r} must be True or False; got {at_start!r}.")
        if at_start is not None and (when is None or at is not None):
            raise ValueError(
                f"`at_start` is for an event with `when` alone, which {name!r} is not. Leave it "
                "out. To fire at the start, make that the first date in `at`."
            )
        self.at_start = None if at_start is None else bool(at_start)
        self.when, self.at, self.rate, self.then = when, _checked_dates(at), rate, then
        self.keep = whole_number("keep", keep)

    def __repr__(self) -> str:
        return f"<Event {self.name}>"


class Running:
    """A summary of ``f(y, t)`` since the start, for ``solve(observe=...)``.

    Parameters
    ----------
    how : {"min", "max", "sum", "mean"}
        Over continuous time, extremes between the steps count, and the sum is the integral.
    f : callable
    at : sequence of float, optional
        Take only those of these dates that have passed. Over none, all but the sum are NaN. The
        first may be the start, unless `y0` is from an earlier result.
    since : float, optional
        Take in only what happens from this time on, a date at this time included. That makes a
        burn-in. Before it, all but the sum are NaN.
    """

    def __init__(
        self, how: str, f: UserFunction, at: ArrayLike | None = None, since: float | None = None
    ):
        self.how = one_of("kind of running value", how, ["min", "max", "sum", "mean"])
        if not callable(f):
            raise TypeError(f"Running needs a function of (y, t), not {f!r}.")
        if since is not None and not (isinstance(since, Real) and math.isfinite(since)):
            raise ValueError(f"`since` must be a finite time; got {since!r}.")
        self.f, self.at, self.since = f, _checked_dates(at), None if since is None else float(since)

    def __repr__(self) -> str:
        return f"<Running {self.how}>"


def checked_name(what: str, name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be text, not {name!r}.")
    starts_well = name[:1].isalnum() or name[:1] == "_" or not name[:1].isascii()
    is_short = len(name.encode(errors="replace")) <= LONGEST_NAME
    if not (starts_well and is_short and name.isprintable()) or name != name.strip() or "/" in name:
        raise ValueError(
            f"{what} names a variable, which no file could store as {name!r}. Start with a letter, "
            f"leave out slashes and spaces at the ends, and keep to {LONGEST_NAME} bytes."
        )
    return name


def _checked_dates(at: ArrayLike | None) -> Reals | None:
    if at is None:
        return None
    dates = np.asarray(at)
    if dates.dtype.kind not in "iuf" or dates.ndim > 1 or not np.isfinite(dates).all():
        raise ValueError(f"`at` must be a sequence of finite times; got {at!r:.200}.")
    return np.unique(dates.astype(float))
