"""Has the run met a jump in the diffusion, or the zero of a root, with a scheme that fails there?

Only Euler's scheme for an Itô equation, Heun's for a Stratonovich one, and schemes that fall back
on those converge to the right limit at such a place. Whether the run came near one is seen by
zooming in on the sharpest bend of the diffusion, which works for untraceable functions too.
"""

import math
from collections.abc import Iterable

import numpy as np

from kst import defaults
from kst.choosing.points import Point
from kst.engine.transform.smoothness import Flaw
from kst.model.roots import powers
from kst.precision import LAST_DIGITS
from kst.runtime.job import Job
from kst.step.scheme import has_last_resort, splitting_of
from kst.types import Array

ZOOMS = 12  # each by a factor of 4
JUMP, ROOT = 0.15, 0.75  # the powers of the distance, below which a change is one of these


def wrong_limit(job: Job, points: Iterable[Point]) -> str | None:
    dangers = _dangers(job)
    for point in points if dangers else []:
        flaw = _flaw_on_the_way(point) if point.is_repeatable else None
        if flaw in dangers:
            what = "a jump in" if flaw is Flaw.JUMP else "the zero of a root in"
            cure = defaults.LOW_ORDER[job.model.code.native_calculus]
            return (
                f"The paths come to {what} `diffusion`, where "
                f"{job.method.label} may converge to a wrong limit however "
                f'short the steps. Use "{cure}" or "auto".'
            )
    return None


def _dangers(job: Job) -> set[Flaw]:
    scheme, calculus = job.method.scheme, job.model.code.native_calculus
    if scheme.calculus == calculus and scheme.order <= 0.5 and (scheme.weak_order or 1) <= 1:
        return set()
    # What such a scheme cannot follow, it holds for a step, as Euler's does.
    if splitting_of(scheme).solves_roots:
        return set()
    dangers = {Flaw.JUMP, Flaw.SINGULARITY}
    if has_last_resort(scheme):
        dangers.remove(Flaw.SINGULARITY)
    if scheme.needs_derivatives and calculus == "ito":  # the derivatives on either side are right
        dangers.remove(Flaw.JUMP)
    return dangers if dangers & job.model.structure.noise_flaws else set()


def _flaw_on_the_way(point: Point) -> Flaw | None:
    """Along the line from the path's start to the point, and half a step beyond both."""
    half_step = math.sqrt(point.job.grid.step_length_at(point.t)) / 2
    outwards = np.sign((point.y - point.start).real)
    at_start = np.abs(point.diffusion_at(point.start)).max(axis=1)
    first: Array = point.start - outwards * at_start * half_step
    at_the_end = np.where(point.noise > 0, point.noise, at_start)  # for room beyond a root
    last: Array = point.y + outwards * at_the_end * half_step
    bends, size = [], None
    for _ in range(ZOOMS):
        line = np.linspace(first, last, 9)
        values = np.array([point.diffusion_at(y).ravel() for y in line])
        if size is None:
            size = np.abs(np.nan_to_num(values)).max(axis=0) + 1e-300
        bend = np.nan_to_num(np.abs(np.diff(np.nan_to_num(values), 2, axis=0)) / size).max(axis=1)
        bends.append(bend.max())
        if bends[-1] < LAST_DIGITS or (len(bends) > 2 and bends[-1] < bends[-3] / 150):
            return None  # it is smooth
        first, last = line[bend.argmax()], line[bend.argmax() + 2]

    def change(move: Array) -> Array:
        """To both sides of the bend."""
        middle = (first + last) / 2
        three = [np.nan_to_num(point.diffusion_at(middle + k * move).ravel()) for k in (-1, 0, 1)]
        return np.max(np.abs(np.diff(three, axis=0)).sum(axis=0) / size, keepdims=True)

    [power] = powers(change, 0 * first, 64 * (last - first))
    return Flaw.JUMP if power < JUMP else Flaw.SINGULARITY if power < ROOT else None
