"""The events at the first time of a run that is held, which is looked at before its first step."""

from typing import TYPE_CHECKING

from kst.step.carry import Status
from kst.step.events.substep import OPENING, Opening

if TYPE_CHECKING:
    from kst.runtime.run import Run


def fire_at_the_start(run: "Run") -> None:
    """A backend fires them on its way into the first step, so the paths are paused just there."""
    if OPENING.name not in run.carry:
        return
    before = run.t, run.steps, run.past
    run.carry[OPENING.name][:] = Opening.DUE_THEN_PAUSE
    run.advance(run.t + run.job.grid.lengths[0], 1)
    status = run.carry["status"]
    status[status == Status.PAUSED] = Status.RUNNING
    run.t, run.steps, run.past = before
