"""One call of `solve`, checked and ready to run. It pickles, and so can travel to a worker."""

from dataclasses import dataclass, replace
from typing import Self

from kst.equation.model import Model
from kst.job.ensemble import Ensemble
from kst.job.method import Method
from kst.job.outputs import Outputs
from kst.noise.grid import Grid
from kst.noise.source import Source
from kst.step.carry import Slot
from kst.step.rules.rule import Rule
from kst.step.scheme import Scheme
from kst.step.transition import Transition


@dataclass(frozen=True)
class Job:
    model: Model  # the equation
    ensemble: Ensemble  # the paths
    grid: Grid  # the steps
    source: Source  # the noise
    method: Method  # the scheme and its integrals
    rules: tuple[Rule, ...]  # what follows the scheme in each step

    @property
    def slots(self) -> list[Slot]:
        """Until "auto" has been resolved, those of a scheme are left out."""
        scheme = Scheme() if self.method.scheme_choice == "auto" else self.method.scheme
        return Transition(scheme, self.rules).slots(self.model.code)

    def empty_outputs(self) -> Outputs:
        return Outputs.empty(self.slots, len(self.ensemble), len(self.grid.times))

    def with_scheme(self, name: str) -> Self:
        return replace(self, method=self.method.with_scheme(name))
