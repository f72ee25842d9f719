"""A payoff that jumps close to the zero of a root, where paths crowd, or is singular at it.

A step blurs a layer there, as thick as the noise moves in that step. The share of the paths in it
hardly falls with the step, so no gap between two grids shows what they miss.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kst.choosing.survey.walls import LEAST_ORDER, Root, reflecting_roots
from kst.engine.transform.smoothness import Flaw
from kst.model.function import Function
from kst.precision import LAST_DIGITS
from kst.runtime.job import Job
from kst.types import Array

DEPTHS = 2.0 ** -np.arange(61)  # as shares of the start's distance from the zero
MOST_STEPS = 2**20
SMOOTH = 0.9  # the least power of the distance that counts as no singularity
SUDDEN = 0.6  # of a change between two depths: what is still within a thousandth of that way


def resolving_layers(job: Job, payoffs: Sequence[Function], flaws: frozenset[Flaw]) -> Job:
    """With steps whose layer ends short of the jump. `flaws` are those of the payoffs."""
    if Flaw.JUMP not in flaws or not job.owns_its_steps:
        return job
    with np.errstate(all="ignore"):
        steps = [_longest_step(root, of) for root in reflecting_roots(job) for of in payoffs]
    longest, grid = min(steps, default=np.inf), job.grid
    if longest * max(MOST_STEPS, grid.steps) < grid.span:
        raise ValueError(
            "`of` jumps so near a zero of `diffusion` that no affordable steps tell on which side "
            "the paths lie. Move the jump inwards, or name a `scheme` and a `dt`."
        )
    while grid.longest_step > longest:
        grid = grid.refined(2)
    return replace(job, grid=grid)


def order_at_roots(job: Job, payoffs: Sequence[Function]) -> float:
    """The most that a mean keeps, as that of a logarithm or of a further root there."""
    observed = [job.model.functions[x.name] for x in job.slots if x.name in job.model.functions]
    orders = [np.inf]
    for root, of in itertools.product(reflecting_roots(job), [*payoffs, *observed]):
        near, middle, far = (_value_at(root, of, depth) for depth in DEPTHS[[32, 28, 24]])
        is_notable = np.abs(middle - near) > LAST_DIGITS * np.abs(middle)
        powers = np.log2(np.abs((far - middle) / (middle - near))) / 4
        orders += (root.crowding + powers)[is_notable & (powers < SMOOTH)].tolist()
    return max(min(orders), LEAST_ORDER)


def _value_at(root: Root, of: Function, depth: float) -> Array:
    point, end = root.point, root.point.job.grid.times[-1]
    return np.atleast_1d(
        1.0 * of.probe(root.wall + depth * (point.y - root.wall), end, point.params)
    )


def _longest_step(root: Root, of: Function) -> float:
    value = partial(_value_at, root, of)

    def change(low: float, high: float) -> float:
        return float(np.nan_to_num(np.abs(value(high) - value(low))).max())

    def jumps_between(low: float, high: float) -> bool:
        whole = change(low, high)
        for _ in range(10 if whole else 0):
            middle = (low + high) / 2
            low, high = max((low, middle), (middle, high), key=lambda ends: change(*ends))
            if change(low, high) <= SUDDEN * whole:
                return False
        return bool(whole > LAST_DIGITS * np.abs(value(high)).max())

    for low, high in zip(DEPTHS[:0:-1], DEPTHS[-2::-1], strict=True):
        if jumps_between(low, high):
            return float(high * root.time_to_the_start)
    return np.inf
