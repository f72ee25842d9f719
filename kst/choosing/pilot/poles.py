"""A pole of the drift, as in `1 / y`, keeps the solution away, but a step may leap over it.

Shorter steps do so hardly less often, so that no gap between two grids need show it.
"""

import numpy as np

from kst.choosing.pilot.pairs import Side
from kst.choosing.points import Point, extreme_points
from kst.engine.transform.smoothness import Flaw

PLACES, HALVINGS, GROWTH = 32, 30, 1e6


def share_past_a_pole(side: Side) -> float:
    """Of the paths, at any output. Judged on the line from the start to each extreme state."""
    model = side.job.model
    if model.is_complex or Flaw.SINGULARITY not in model.structure.drift_flaws:
        return 0.0
    shares = [0.0]
    with np.errstate(all="ignore"):
        for point in extreme_points(side.job, side.out):
            if (pole := _pole_on_the_way(point)) is not None:
                way = point.y - point.start
                is_past = (side.out.y - point.start) @ way > pole * (way @ way)
                shares.append(float(is_past.any(axis=1).mean()))
    return max(shares)


def _pole_on_the_way(point: Point) -> float | None:
    """As a share of that. The drift along it turns from backwards to forwards through infinity."""
    way = point.y - point.start

    def push(share: float) -> float:
        return float(point.drift_at(point.start + share * way) @ way)

    shares = np.linspace(0, 1, PLACES)
    pushes = np.array([push(x) for x in shares])
    for k in np.flatnonzero((pushes[:-1] < 0) & (pushes[1:] > 0)):
        low, high = shares[k : k + 2]
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if push(middle) < 0 else (low, middle)
        if -push(low) > GROWTH * min(-pushes[k], pushes[k + 1]):
            return float(low)
    return None
