"""Warnings about the method of a run. Those about its outcome are in `checks`."""

from contextlib import suppress

import numpy as np

from kst import registry
from kst.choosing.candidates import pieces_needed
from kst.choosing.survey.forcing import passed_over
from kst.errors import SpeedWarning, warn
from kst.integrals.cuts import name
from kst.noise.breaks import Breaks
from kst.runtime.job import Job
from kst.step.expansions import Expansions

PROJECTION_TOLERANCE = 1e-9


def about_forcing(job: Job, breaks: Breaks) -> None:
    """For given steps, about whose breaks the user has said nothing."""
    with np.errstate(all="ignore"):
        message = passed_over(job) if breaks.are_left_out else None
    if message:
        warn(message)


def about_history(job: Job) -> None:
    history = job.delay and job.delay.history
    if history and history.longest_gap > 1.01 * job.grid.longest_step:
        warn(
            f"The outputs of `history` are up to {history.longest_gap:.3g} apart, but the steps "
            f"only {job.grid.longest_step:.3g}. Between them it is taken to be straight. Save the "
            "last lag of the earlier run at every step."
        )


def about_slowness(job: Job, cause: str) -> None:
    warn(
        f"Running {job.method.scheme_choice} in plain Python, which is slow, because {cause}. "
        'To accept that in silence, pass backend="python" or name a scheme.',
        SpeedWarning,
    )


def about_slow_means(cause: str) -> None:
    warn(
        f"Running in plain Python, which is slow, because {cause}. If the functions can take a "
        "last axis of paths, pass SDE(vectorized=True). To accept it in silence, name a scheme.",
        SpeedWarning,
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
    lost = job.source.lost_variance(expansions.modes) if expansions.used else 0.0
    if lost > PROJECTION_TOLERANCE:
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
    first = model.start.t, model.start.params
    is_repeatable = differs = False
    with suppress(Exception):  # most functions of a vector cannot take a matrix
        with np.errstate(all="ignore"):
            whole = model.functions["drift"].call.raw(starts.copy(), *first)
        rows = [model.probe("drift", row) for row in (starts[0], starts[-1], starts[0])]
        is_repeatable = np.array_equal(rows[0], rows[2])
        differs = whole.shape == starts.shape and not np.allclose(whole[[0, -1]], rows[:2], 1e-9, 0)
    if is_repeatable and differs:
        warn(
            f"y0 was read as the starts of {len(starts)} paths, but `drift` gives another answer "
            f"on the whole array than row by row. If that is meant, pass paths={len(starts)}. "
            f"For one state that is a matrix, pass SDE(shape={starts.shape})."
        )
