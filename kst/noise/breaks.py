"""The argument `breaks`, and the attr of that name, from which a run repeats.

The attr is text like ``0.22 0.25/8``. A number after a slash is the fewest steps between that time
and the break or output before it.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from kst.errors import fold
from kst.noise.grid import Grid
from kst.types import Integers, Reals

UserBreaks = ArrayLike | str | None


class Breaks(NamedTuple):
    times: Reals
    fewest_steps: Integers  # up to each time
    are_sought: bool  # beside those that are given
    may_shorten_steps: bool  # where the forcing is too quick for them

    @classmethod
    def of(cls, given: UserBreaks, is_scheme_named: bool = True) -> Self:
        """A named scheme leaves the steps to the caller."""
        word = fold(given) if isinstance(given, str) else ""
        if given is None or word in ("none", "auto"):
            times, fewest_steps = np.empty(0), np.empty(0, np.int64)
            are_sought = word == "auto"
        else:
            times, fewest_steps = _from_text(given) if isinstance(given, str) else _checked(given)
            are_sought = not is_scheme_named
        return cls(times, fewest_steps, are_sought, may_shorten_steps=not is_scheme_named)


def _checked(breaks: ArrayLike) -> tuple[Reals, Integers]:
    times = np.asarray(breaks)
    if times.dtype.kind not in "iuf":
        raise TypeError(
            f'breaks must be None, "auto" or real numbers in the unit of `times`, not '
            f"{times.dtype}. Give dates as elapsed time."
        )
    if times.ndim > 1 or np.isnan(times).any():
        raise ValueError(f"breaks must be a 1-D sequence of times without NaN; got {times!r:.200}.")
    return times.astype(float).ravel(), np.ones(times.size, np.int64)


def _from_text(text: str) -> tuple[Reals, Integers]:
    entries = [word.partition("/") for word in text.split()]
    try:
        times, _ = _checked([float(time) for time, _, _ in entries])
        return times, np.array([int(count or 1) for _, _, count in entries], np.int64)
    except ValueError:
        raise ValueError(
            'breaks must be None, "auto" or a sequence of times, or the attr `breaks` of a result, '
            f"not {text!r:.200}."
        ) from None


def as_text(grid: Grid) -> str:
    """All of the grid that its output times and its `dt` do not tell."""
    has_more_steps = grid.counts[:-1] > grid.counts_for_dt()
    words = [
        repr(float(grid.edges[k + 1])) + (f"/{grid.counts[k]}" if has_more_steps[k] else "")
        for k in np.flatnonzero(grid.is_break[1:] | has_more_steps)
    ]
    return " ".join(words) or "None"
