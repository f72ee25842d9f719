"""What `solve` needs of a backend."""

from collections.abc import Callable
from typing import Protocol

from kst.job.job import Job
from kst.job.outputs import Outputs
from kst.step.expansions import Expansions

Progress = Callable[[int], None]  # is told of the steps taken, summed over paths


def no_progress(steps: int) -> None:
    pass


class Backend(Protocol):
    name: str
    job: Job
    expansions: Expansions

    def __init__(self, job: Job) -> None: ...

    def run(self, out: Outputs, workers: int = 1, advance: Progress = no_progress) -> None:
        """Fill the rows of `out` with the first paths of the job."""

    def rehearse(self) -> None:
        """Learn which integrals the scheme uses, without running the job."""
