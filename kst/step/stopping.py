"""Whether a path stops within a step, and where. The same code runs traced and plain."""

from typing import Any, NamedTuple

NEGLIGIBLE = 20  # a chance of exp(-20) is too small to refine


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
    after = sde.stop(y1, t + dt)
    fraction = before / (before + abs(after))
    y, part = y0 + fraction * (y1 - y0), fraction * dW
    if not after > 0:
        return Stop(True, fraction, y, part)

    # The bridge touches zero with probability exp(-reach / variance).
    reach, loadings = 2 * before * after / dt, sde.stop_loadings(y0, t)
    if reach >= NEGLIGIBLE * (loadings @ loadings):
        return Stop(False, 1.0, y1, dW)
    # Take the variance halfway to the barrier, which allows for curvature and for a varying noise.
    height, g = 2 * fraction * after, sde.diffusion(y0, t)
    loadings = sde.stop_loadings(y - g @ (loadings * (height / 2 / (loadings @ loadings))), t)
    variance = loadings @ loadings
    if not reach < variance * (normals @ normals / 2):
        return Stop(False, 1.0, y1, dW)
    push = loadings * (height / variance)  # to the bridge's mean, given that it touches just then
    return Stop(True, fraction, y - g @ push, part - push)
