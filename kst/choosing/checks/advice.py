"""Warnings about the method of a run. Those about its outcome are in `checks`."""

import numpy as np

from kst.choosing.candidates import pieces_needed
from kst.engine.trace import nearby
from kst.errors import SpeedWarning, warn
from kst.integrals.cuts import name
from kst.model.roles import trigger_role
from kst.precision import ROUNDING
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.step.rules.units import FEW


def about_slowness(backend: Backend) -> None:
    """For a scheme that kst has chosen."""
    if not backend.takes_many_paths and backend.job.backend == "auto":
        warn(
            f"Running {backend.job.method.label} in plain Python, which is slow, because "
            f'{backend.reason}. To accept that in silence, pass backend="python" or name a scheme.',
            SpeedWarning,
        )


def about_slow_means(cause: str) -> None:
    warn(
        f"Running in plain Python, which is slow, because {cause}. If the functions can take a "
        "last axis of paths, pass SDE(vectorized=True). To accept it in silence, name a scheme.",
        SpeedWarning,
    )


def about_integrals(backend: Backend) -> None:
    """For a scheme that was asked for by name: is its order within reach?"""
    job, expansions = backend.job, backend.expansions
    scheme, order = job.method.label, job.method.scheme.order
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


def about_rules(job: Job) -> None:
    """Of those that converge slowly or not at all, where the steps are the caller's."""
    model = job.model
    for rule in job.rules:
        if rule.weak_order < 1:
            warn(
                f"`{next(iter(rule.reads))}` has more than {FEW} values, which do not each depend "
                "on one real state of their own. Their extremes are sought only at the ends of the "
                f"steps, with an error of about sqrt(dt). Split it into values of at most {FEW}."
            )
    for event in (x for x in model.sde.events if x.when and x.at is None and x.then is None):
        y, role = nearby(model.start.y), trigger_role(event)
        kick = 1e-3 * model.noise_sizes(y)
        if not np.array_equal(model.probe(role, y), model.probe(role, y + kick)):
            warn(
                f"The event {event.name!r} counts the crossings of a level by a noisy path, so its "
                "count grows without limit as `dt` falls. To learn whether the level was reached, "
                'use Running("min", ...).'
            )


def about_projection(backend: Backend) -> None:
    job, expansions = backend.job, backend.expansions
    lost = job.source.lost_variance(expansions.modes) if expansions.used else 0.0
    if lost > ROUNDING:
        warn(
            f"Projecting `brownian` on this basis misses up to {lost:.1e} of the variance of a "
            "mode. Give the path more cells in each step, with edges at the basis's jumps."
        )


def about_rows_of_start(job: Job) -> None:
    """A 2-D y0 is read as one start for each path. Was one matrix meant?"""
    starts, model = job.ensemble.y0, job.model
    if starts.ndim != 2 or len(starts) == 1 or job.ensemble.state_sizes:
        return
    starts = starts.astype(model.start.y.dtype)
    # Most functions of a vector cannot take a matrix.
    call = model.functions["drift"].call._replace(shape=starts.shape[:1])
    whole = call.tried(starts, model.start.t, model.start.params)
    if whole is None or whole.shape != starts.shape:
        return
    rows = [model.probe("drift", row) for row in (starts[0], starts[-1], starts[0])]
    if np.array_equal(rows[0], rows[2]) and not np.allclose(whole[[0, -1]], rows[:2], 1e-9, 0):
        warn(
            f"y0 was read as the starts of {len(starts)} paths, but `drift` gives another answer "
            f"on the whole array than row by row. If that is meant, pass paths={len(starts)}. "
            f"For one state that is a matrix, pass SDE(shape={starts.shape})."
        )
