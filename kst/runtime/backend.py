"""What `solve` needs of a backend."""

from collections.abc import Callable
from typing import Protocol

from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.expansions import Expansions

# The operations that take as long as these
NORMAL_NUMBER, PLAIN_CALL, VECTORIZED_CALL, PLAIN_ELEMENT = 40, 60_000, 600, 20
SPLITS_IF_ROUGH = 2  # pieces of a step, for a scheme that guards its steps

Progress = Callable[[int], None]  # is told of the steps taken, summed over paths


def no_progress(steps: int) -> None:
    pass


class Backend(Protocol):
    name: str  # for the attrs of a result
    calls_functions: bool  # the user's own, in Python
    takes_many_paths: bool  # at once
    job: Job
    expansions: Expansions

    def __init__(self, job: Job) -> None: ...

    @property
    def step_cost(self) -> float:
        """In operations, so that a choice by cost is the same on any machine."""

    def run(self, out: Outputs, workers: int = 1, advance: Progress = no_progress) -> None:
        """Fill the rows of `out` with the first paths of the job."""

    def rehearse(self) -> None:
        """Learn which integrals the scheme uses, without running the job."""
