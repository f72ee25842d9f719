"""Warnings about a run whose result would mislead."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from kst import registry
from kst.errors import warn
from kst.integrals.cuts import Cuts, name
from kst.job.job import Job
from kst.job.outputs import Outputs
from kst.step.carry import Status
from kst.step.expansions import Expansions
from kst.types import Array, Parameters

STABLE_STEP = 2.0  # in units of the fastest time scale; past it, Euler's method grows
PROJECTION_TOLERANCE = 1e-9


def pieces_needed(job: Job, order: float) -> int:
    """The linear pieces in a step at which a given path still shows this order."""
    if order <= 0.5 or job.model.structure.all_commute:
        return 1
    resolution, commute = job.method.resolution, job.model.structure.noises_commute
    needed = max(math.ceil(resolution ** (order - 1)), 2 if order > 1 else 1)
    return needed if commute else max(needed, Cuts((), order, resolution, False)((0, 0)) + 1)


def about_slowness(job: Job, cause: str) -> None:
    warn(
        f"Running {job.method.scheme_choice} in plain Python, which is slow, because {cause}. "
        'To accept that in silence, pass backend="python" or name a scheme.'
    )


def about_integrals(job: Job, expansions: Expansions) -> None:
    """For a scheme that was asked for by name: is its order within reach?"""
    scheme, order = registry.label(job.method.scheme_choice), job.method.scheme.order
    cuts = expansions.cuts
    if capped := [weights for weights in expansions.used if cuts.is_capped(weights)]:
        weights = min(capped, key=lambda w: (w != (0, 0), -cuts.wanted(w)))
        warn(
            f'q="auto" cuts {name(weights)} at its cap of {cuts(weights)}, so {scheme} falls short '
            f"of order {order}: that would take q={{{weights}: {cuts.wanted(weights)}}}. "
            "Pass a `q` of your own to choose, and to silence this."
        )
    if job.source.pieces < (needed := pieces_needed(job, order)):
        warn(
            f"`brownian` has as few as {job.source.pieces} linear pieces in a step, too few for "
            f"{scheme} to show order {order}. Give at least {needed}, or use a seeded BrownianPath."
        )


def about_projection(job: Job, expansions: Expansions) -> None:
    if expansions.used:
        size = max(map(expansions.size, expansions.used))
        if (lost := job.source.lost_variance(size)) > PROJECTION_TOLERANCE:
            warn(
                f"Projecting `brownian` on this basis misses up to {lost:.1e} of the variance of a "
                "mode. Give the path more cells in each step, with edges at the basis's jumps."
            )


def about_failures(job: Job, out: Outputs) -> None:
    failed = np.flatnonzero(out.status == Status.FAILED)
    if len(failed):
        first = failed[out.steps_taken[failed].argmin()]
        time = job.grid.start_of(out.steps_taken[first])
        path = first % job.ensemble.shape[-1] + job.ensemble.first_path
        warn(
            f"{len(failed)} of {len(out.status)} paths turned NaN or infinite; the first was path "
            f"{path} at t={time:.6g}. They are marked in `status`, and means over "
            "the rest are biased. Try a smaller `dt`, or keep the state in the functions' domain."
        )


def about_step_length(job: Job, out: Outputs | None) -> None:
    if message := step_is_too_long(job, out):
        warn(message)


def step_is_too_long(job: Job, out: Outputs | None = None) -> str | None:
    """Compare the longest step with the drift's fastest rate, at a few states of the run."""
    dt = job.grid.lengths[:-1].max()
    for y, t, params in _probes(job, out):
        rate = 0.0
        with np.errstate(all="ignore"), suppress(Exception):  # a probe may leave the domain
            rate = _fastest_rate(job, y, t, params, dt)
        if STABLE_STEP < rate * dt < math.inf:
            return (
                f"Steps of {dt:.3g} are too long: near t={t:.6g} the drift acts on a time scale of "
                f"{1 / rate:.2g}. Without `dt`, `times` are the steps as well as the outputs. "
                f"Pass dt={0.2 / rate:.1g} or less."
            )
    return None


def _probes(job: Job, out: Outputs | None) -> Iterator[tuple[Array, float, Parameters]]:
    ensemble, times = job.ensemble, job.grid.times
    rows = {0}
    for values in ensemble.swept.values():  # a sweep is likely to be stiffest at an extreme
        for place in (np.abs(values).argmin(), np.abs(values).argmax()):
            rows.add(
                int(np.ravel_multi_index(np.unravel_index(place, values.shape), ensemble.shape))
            )
    for row in sorted(rows):
        start, params, _ = ensemble.row(row)
        yield start.astype(job.model.start.y.dtype), times[0], params
        if out is not None and len(times) > 2 and np.isfinite(out.y[row, len(times) // 2]).all():
            yield out.y[row, len(times) // 2], times[len(times) // 2], params


def _fastest_rate(job: Job, y: Array, t: float, params: Parameters, dt: float) -> float:
    """Power iteration on secants about as wide as one step, which a kink or a root cannot fool."""
    drift, diffusion = job.model.functions["drift"].call, job.model.functions["diffusion"].call
    base, noise = drift(y.copy(), t, params), np.abs(diffusion(y.copy(), t, params))
    if not job.model.code.is_traced("drift") and not np.array_equal(
        base, drift(y.copy(), t, params)
    ):
        return 0.0  # it is random, or keeps state
    scale = noise.reshape(len(y), -1).sum(axis=1) * math.sqrt(dt) + np.abs(base) * dt
    scale = np.where(np.abs(y) > 0, np.minimum(scale, np.abs(y)) / 4, scale)
    scale = np.where(scale > 0, scale, 1e-3 * scale.max())
    direction, growths = np.cos(np.arange(len(y)) ** 2 + 0.5), []
    for _ in range(8):
        direction = (drift(y + scale * direction, t, params) - base) / scale
        growths.append(np.abs(direction).max())
        direction = direction / growths[-1]
        if len(growths) == 2 and max(growths) * dt < STABLE_STEP / 4:
            return float(max(growths))
    return float(np.prod(growths[4:]) ** 0.25)
