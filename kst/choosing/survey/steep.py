"""A noise that jumps with its own state, or nearly does.

Steps that pass over such a layer converge with order 1/2 in Itô's calculus. In Stratonovich's they
settle on another equation until they resolve it, so no gap between two grids shows what they miss.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kst.choosing.points import Point, start_point
from kst.model.structure import is_linear
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.types import Reals

MOST_STATES, CELLS, ROUNDS = 8, 64, 6  # Each round looks at 5 of the last one's cells.
NOTABLE = 0.01  # of the noise: the least change across a layer
STANDS_OUT = 3  # times the change beside it
TOO_THIN = (
    "`diffusion` jumps with the state, or nearly does. No affordable steps then follow a "
    "Stratonovich equation. Smooth the jump, or solve for a variable whose noise has none."
)


class Layer(NamedTuple):
    rate: float  # at which the noise crosses it
    height: float  # the logarithm of the factor by which the noise changes there


def layers_met(job: Job, out: Outputs) -> Iterator[Layer]:
    """Where the paths of a run have been: at most one for each state and point of a sweep."""
    model, (points, paths) = job.model, job.ensemble.shape
    if model.structure.is_additive or model.is_complex or is_linear(model.code, "diffusion"):
        return
    states = np.where(np.isfinite(out.y), out.y, np.nan).real.reshape(points, -1, model.n)
    for k, seen in enumerate(states):
        if (start := start_point(job, k * paths)).is_repeatable:
            yield from _layers(start, seen)


def _layers(point: Point, seen: Reals) -> Iterator[Layer]:
    model, box = point.job.model, point.job.ensemble.box
    low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
    ends = np.array([low - (high - low) / 2, high + (high - low) / 2])  # Other paths go further.
    ends = ends.clip(*box) if box else ends
    for state in np.unique(np.linspace(0, model.n - 1, MOST_STATES).astype(int)):
        if layer := _steepest(point, state, *ends[:, state]):
            yield layer


def _steepest(point: Point, state: int, low: float, high: float) -> Layer | None:
    sides, slope, is_own = None, 0.0, np.arange(len(point.y)) == state
    for _ in range(ROUNDS if low < high else 0):
        places, width = np.linspace(low, high, CELLS + 1, retstep=True)
        noise = np.array([point.noise_at(np.where(is_own, x, point.y))[state] for x in places])
        slope = np.nanmax(np.abs(np.diff(noise))) / width
        if (cell := _cell_that_stands_out(noise)) is None:
            break
        low, high, sides = places[cell - 2], places[cell + 3], noise[[cell - 2, cell + 3]]
    if sides is None:
        return None
    thickness = np.ptp(sides) / slope
    return Layer((sides.max() / thickness) ** 2, math.log(sides.max() / sides.min()))


def _cell_that_stands_out(noise: Reals) -> int | None:
    """A root's slope has no bound either, but its noise ends in a zero."""
    changes = np.abs(np.diff(noise))
    excess = changes[2:-2] - STANDS_OUT * np.maximum(changes[:-4], changes[4:])
    below, above = noise[:-5], noise[5:]
    is_notable = np.abs(above - below) > NOTABLE * above
    is_layer = (excess > 0) & is_notable & (np.minimum(below, above) > 0)
    return 2 + int(np.where(is_layer, excess, 0).argmax()) if is_layer.any() else None
