"""Breaks that a user gives, and their text in the attr `q`, from which a run repeats.

The text is like ``I(0)=0; breaks=0.22 0.25/8``. A number after a slash is the fewest steps between
that time and the break or output before it.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from kst.errors import fold
from kst.integrals.cuts import UserCuts
from kst.noise.grid import Grid
from kst.types import Integers, Reals

UserBreaks = ArrayLike | str | None
MARK = "; breaks="


class Breaks(NamedTuple):
    """The arguments `breaks` and `q`, read together."""

    times: Reals
    fewest_steps: Integers  # up to each time
    are_sought: bool  # `breaks="auto"`
    are_left_out: bool  # nothing was said, so a step may pass over the forcing unawares

    @classmethod
    def of(cls, breaks: UserBreaks, q: UserCuts = "auto") -> Self:
        stored = _stored(q)
        given = np.empty(0) if breaks is None or isinstance(breaks, str) else _checked(breaks)
        if isinstance(breaks, str) and fold(breaks) != "auto":
            raise ValueError(f'breaks must be None, "auto" or a sequence of times, not {breaks!r}.')
        return cls(
            np.append(given, list(stored)),
            np.array([1] * len(given) + list(stored.values()), np.int64),
            are_sought=isinstance(breaks, str),
            are_left_out=breaks is None and not stored,
        )


def _checked(breaks: ArrayLike) -> Reals:
    times = np.asarray(breaks)
    if times.dtype.kind not in "iuf":
        raise TypeError(
            f'breaks must be None, "auto" or real numbers in the unit of `times`, not '
            f"{times.dtype}. Give dates as elapsed time."
        )
    if times.ndim > 1 or np.isnan(times).any():
        raise ValueError(f"breaks must be a 1-D sequence of times without NaN; got {times!r:.200}.")
    return times.astype(float).ravel()


def _stored(q: UserCuts) -> dict[float, int]:
    text = q.partition(MARK)[2] if isinstance(q, str) else ""
    entries = (word.partition("/") for word in text.split())
    try:
        return {float(time): int(count or 1) for time, _, count in entries}
    except ValueError as error:
        raise ValueError(
            f"The breaks in `q` cannot be read: {error}. Pass the attr `q` of a result unchanged, "
            "or give times as `breaks=`."
        ) from None


def q_without_breaks(q: UserCuts) -> UserCuts:
    return q.partition(MARK)[0] if isinstance(q, str) else q


def q_with_breaks(q: int | str, grid: Grid) -> int | str:
    """Add all of the grid that its output times and its `dt` do not tell."""
    has_more_steps = grid.counts[:-1] > grid.counts_for_dt()
    words = [
        repr(float(grid.edges[k + 1])) + (f"/{grid.counts[k]}" if has_more_steps[k] else "")
        for k in np.flatnonzero(grid.is_break[1:] | has_more_steps)
    ]
    return f"{q}{MARK}{' '.join(words)}" if words else q
