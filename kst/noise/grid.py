"""The steps of a run. Only the output times are stored, so memory does not follow the steps."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kst.errors import positive_number
from kst.noise.streams import MAX_COUNT


def checked_times(times: ArrayLike) -> NDArray[np.float64]:
    given = np.asarray(times)
    if given.dtype.kind not in "iuf":
        raise TypeError(
            f"times must be real numbers, not {given.dtype}. Give dates as elapsed time."
        )
    array = np.array(given, dtype=float)
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(
            f"times must be a 1-D sequence of at least 2, the start first; got shape {array.shape}."
        )
    if not np.isfinite(array).all():
        k = np.flatnonzero(~np.isfinite(array))[0]
        raise ValueError(f"times must be finite, but times[{k}] is {array[k]}.")
    if not (rising := array[1:] > array[:-1]).all():
        k = rising.argmin() + 1
        raise ValueError(
            f"times must increase, but times[{k}] = {array[k]} follows {array[k - 1]}."
        )
    return array


def rounding(times: NDArray[np.float64]) -> float:
    """How far apart two computations of the same time may be."""
    return 8 * float(np.spacing(max(-times[0], times[-1])))


class Grid:
    """Output times, with each gap cut into `counts` equal steps of size `lengths`."""

    def __init__(self, times: ArrayLike, dt: Any = None):
        self.times = checked_times(times)
        gaps = np.diff(self.times)
        self.dt = None if _is_absent(dt) else positive_number("dt", dt)
        counts = np.ones(len(gaps))
        if self.dt is not None:
            coarse = np.asarray(times).dtype == np.float32 or isinstance(dt, np.float32)
            slack = rounding(self.times) * (2**27 if coarse else 1)
            counts = np.maximum(np.ceil(gaps / self.dt - min(slack / self.dt, 1e-3) - 1e-9), 1)
            if counts.sum() >= MAX_COUNT:
                raise ValueError(
                    f"dt={dt} makes {counts.sum():.3g} steps; the limit is {MAX_COUNT:,}."
                )
        # One more entry each, for the clock that ticks after the last step.
        self.counts = np.append(counts, 1).astype(np.int64)
        self.lengths = np.append(gaps / counts, 1.0)
        self.firsts = np.append(0, np.cumsum(self.counts[:-1]))
        self.steps = int(self.firsts[-1])

    def locate(self, step: Any) -> tuple[Any, Any]:
        """The gap in which a step lies, and its place there."""
        gap = np.searchsorted(self.firsts, step, side="right") - 1
        return gap, step - self.firsts[gap]

    def start_of(self, step: Any) -> Any:
        gap, place = self.locate(step)
        return self.times[gap] + place * self.lengths[gap]


def _is_absent(dt: Any) -> bool:
    return dt is None or (isinstance(dt, str) and dt == "None")  # as a file stores it
