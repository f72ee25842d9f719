"""When, within its step, a bridge first touched a level.

Dividing the step as ``before : |after|`` makes a mean time wrong in proportion to the step. The
true ratio of the time after the touch to that before it is the inverse of an inverse Gaussian.
"""

import numpy as np

from kst.engine.control import where
from kst.noise.streams import Stream
from kst.step.events.crossing import NUDGE, Crossing, Level
from kst.step.random_streams import word_of
from kst.step.rules.rule import Step
from kst.types import Array


def at_a_drawn_time(step: Step, y1: Array, level: Level, crossing: Crossing) -> Crossing:
    """The crossing slides along the wall, to a time that has the exact law."""
    y0, dt = step.start.y, step.dt
    y, t = crossing.y, step.t + crossing.fraction * dt
    before, after = level.height(y0, step.t), level.height(y1, step.t + dt)
    loadings = level.loadings(y, t)
    variance = np.sum(loadings * loadings)
    fraction = 1 / (1 + _ratio_of_times(step, abs(after) / before, variance * dt / before**2))

    later = fraction - crossing.fraction
    slope = (level.height(y + NUDGE * (y1 - y0), t + NUDGE * dt) - level.height(y, t)) / NUDGE
    back_to_the_wall = step.sde.diffusion(y, t) @ (loadings * (later * slope / variance))
    timed = crossing.replace(fraction=fraction, y=y + later * (y1 - y0) - back_to_the_wall)
    return where((crossing.fraction > 0) & (variance > 0) & (fraction > 0), timed, crossing)


def _ratio_of_times(step: Step, ratio: float, variance: float) -> float:
    """By Michael, Schucany and Haas (1976). Without noise it would be `ratio`."""
    word = word_of(Stream.CROSSING_TIMES, 0, 0.0)
    [normal] = step.streams.draw(word, step.streams.step, 1, is_exponential=False)
    uniform = np.exp(-step.streams.exponentials(Stream.CROSSINGS, 0, 0.0, 1)[0])
    spread = normal**2 * variance / 2
    root = ratio + spread + np.sqrt(spread * (spread + 2 * ratio))
    return where(uniform * (root + ratio) <= root, root, ratio**2 / root)
