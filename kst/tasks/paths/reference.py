"""The much finer run that stands in for the true solution."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from kst.choosing import candidates
from kst.choosing.audit import graded
from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.step.rules.rule import Reading
from kst.tasks.paths.contender import Contender, contenders, of_high_order
from kst.tasks.paths.trial import can_couple_tails

FINER, FINER_IF_ROUGH = 4, 8
CUT, CUT_WITHOUT_AREAS = 4, 32


class Reference(NamedTuple):
    method: Method
    finer: int  # than the steps that it judges
    cost: float  # for each of those
    unresolved_rate: float  # of fast states that it does not follow, if there are any

    def grid_for(self, judged: Grid) -> Grid:
        fine = judged.refined(self.finer)
        return graded(fine, 0.1 / self.unresolved_rate, 2**0.5) if self.unresolved_rate else fine


class References:
    """For any grid of a job. `stable_steps` is the number that follow the drift's `rate`."""

    def __init__(self, job: Job, rate: float, stable_steps: float):
        self.job = replace(job, method=job.method._replace(q=()))
        self.rate, self.stable_steps = rate, stable_steps
        self.explicit = contenders(self.job, candidates.for_paths(self.job))

    def add_high_orders(self) -> list[Contender]:
        """They take far longer to compile than the others."""
        self.explicit += (high := of_high_order(self.job))
        return high

    @cached_property
    def stiff(self) -> list[Contender]:
        return contenders(self.job, candidates.for_stiffness(self.job))

    def of(self, steps: float, finer: int = 0) -> Reference:
        """For a run with so many steps."""
        structure = self.job.model.structure
        is_stiff = (finer or FINER) * steps < self.stable_steps and bool(self.stiff)
        best = self.stiff[-1] if is_stiff else self.explicit[-1]
        has_rules = any({*rule.reads.values()} != {Reading.AT_OUTPUTS} for rule in self.job.rules)
        is_smooth = best.scheme.order >= 1.5 and not structure.flaws and not has_rules
        finer = finer or (FINER if is_smooth else FINER_IF_ROUGH)
        knows_areas = structure.noises_commute or can_couple_tails(self.job)
        cut = CUT if knows_areas else CUT_WITHOUT_AREAS
        return Reference(best.method(cut), finer, finer * best.cost(cut), is_stiff * self.rate)
