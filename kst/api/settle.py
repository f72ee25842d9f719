"""Fix the method of a run that goes on leg by leg, as `solve` would read it from the attrs."""

from copy import copy
from dataclasses import replace

from kst import registry
from kst.choosing.checks import advice
from kst.choosing.checks.review import review_start
from kst.choosing.default import choose
from kst.errors import fold
from kst.integrals import cuts
from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.runtime.select import Choice
from kst.step.whole_path import runs_whole_paths


def endless(grid: Grid) -> Grid:
    grid = copy(grid)
    grid.is_endless = True
    return grid


def settled(job: Job, backend: str, is_for_means: bool = False) -> tuple[Job, Choice]:
    """With the warnings that are due before the first step."""
    is_auto = job.method.scheme_choice == "auto"
    if not is_auto and runs_whole_paths(job.method.scheme):
        raise ValueError(
            f"{registry.label(job.method.scheme_choice)} runs whole paths, so it cannot stop "
            "between steps. Name a scheme that has a `step`."
        )
    choice = choose(job, backend, is_for_means)
    runner, method = choice.backend, choice.backend.job.method
    runner.rehearse()
    if is_auto and not runner.takes_many_paths and fold(backend) == "auto":
        advice.about_slowness(runner.job, choice.backend_reason)
    if not is_auto:
        advice.about_integrals(runner.job, runner.expansions)
    advice.about_history(job)
    review_start(runner.job)
    if not isinstance(method.q, int):
        method = method._replace(q=cuts.parse(cuts.as_text(runner.expansions.used)))
    return replace(job, method=method), choice
