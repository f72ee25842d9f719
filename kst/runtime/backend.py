"""What a `Run` needs of a backend. None knows any scheme or any rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.expansions import Expansions

# The operations that take as long as these
NORMAL_NUMBER, PLAIN_CALL, VECTORIZED_CALL, PLAIN_ELEMENT = 40, 60_000, 600, 20
SPLITS_IF_ROUGH = 2  # pieces of a step, for a scheme that guards its steps
Progress = Callable[[int], None]  # is told of the steps taken, summed over paths


def no_progress(steps: int) -> None:
    pass


class Backend(ABC):
    name: str  # for the attrs of a result
    reason = ""  # why it is not the compiled one
    calls_functions: bool  # the user's own, in Python
    takes_many_paths: bool  # at once
    expansions: Expansions

    def __init__(self, job: Job):
        self.job = job

    def on(self, job: Job) -> Self:
        """For a job with the same step, but other paths or times."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), job=job)
        return other

    def __reduce__(self) -> tuple[type[Self], tuple[Job]]:
        """A worker makes its own machine code."""
        return type(self), (self.job,)

    @property
    @abstractmethod
    def step_cost(self) -> float:
        """In operations, so that a choice by cost is the same on any machine."""

    @abstractmethod
    def run(self, out: Outputs, workers: int, advance: Progress) -> None:
        """Fill the rows of `out` with the first paths of the job."""

    @abstractmethod
    def rehearse(self) -> None:
        """Learn which integrals the scheme uses, without running the job."""
