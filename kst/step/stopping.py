"""Whether a path stops within a step, and where. The same code runs traced and plain."""

from typing import Any, NamedTuple


class Stop(NamedTuple):
    happens: Any
    fraction: Any  # of the step
    y: Any
    dW: Any


def stop_within(sde: Any, y0: Any, y1: Any, t: Any, dt: Any, dW: Any, normals: Any) -> Stop:
    """Treat the value of `stop` as a Brownian bridge between its two ends."""
    before = sde.stop(y0, t)
    if before <= 0:
        return Stop(True, 0.0, y0, 0 * dW)
    after, loadings = sde.stop(y1, t + dt), sde.stop_loadings(y0, t)
    variance, exponential = loadings @ loadings, normals @ normals / 2
    # The bridge touches zero with probability exp(-2 before after / (variance dt)).
    if after > 0 and 2 * before * after >= exponential * variance * dt:
        return Stop(False, 1.0, y1, dW)
    fraction = before / (before + abs(after))
    y, dW = y0 + fraction * (y1 - y0), fraction * dW
    if after > 0:  # the mean of a bridge, given that it is at the barrier just then
        push = loadings * (2 * fraction * after / variance)
        y, dW = y - sde.diffusion(y0, t) @ push, dW - push
    return Stop(True, fraction, y, dW)
