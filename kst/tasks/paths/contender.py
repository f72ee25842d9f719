"""A candidate in the search for paths, and the cheapest way for it to reach an error."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst import budgets
from kst.choosing import candidates, policy
from kst.choosing.default import CUTS, choose
from kst.engine.ir.graph import TooLarge
from kst.integrals.words import Weights
from kst.runtime.backend import SPLITS_IF_ROUGH, Backend
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.outputs import Outputs
from kst.step.splitting import LAST_RESORTS, SPLITS
from kst.tasks.paths import forecast
from kst.tasks.paths.trial import can_couple_tails, pinned

LOW_CUT, HIGH_CUT = 2, 8  # from the costs at these, the others are taken to lie on a line
MOST_TRIPLE_CUT = {2: 4, 3: 2}  # by noises. With more, triple integrals are too dear to raise.
FAR = 3  # times the steps of the last look
MORE_STEPS = 1.04 ** np.arange(900)  # the factors among which a bid chooses


class Bid(NamedTuple):
    cost: float
    steps: float
    cut: int
    contender: "Contender"


class Contender:
    """One scheme. A single number, the `cut`, sets all cuts that the user has not named."""

    def __init__(self, job: Job, traced: Backend | None = None):
        self.job, structure = job, job.model.structure
        self._backend = traced or choose(_with_least_cuts(job))
        self.least = pinned(self._backend)
        self.scheme, self.fewest_steps, self.failures = self.least.scheme, 1.0, 0
        self.has_cuts = bool(self._raised(HIGH_CUT)) and not structure.all_commute
        # If the noises commute, cuts matter only once far more steps prove to be needed.
        self.compares_cuts = self.has_cuts and not structure.noises_commute
        self._costs: dict[int, float] = {}
        self.slowdown = 1.0  # by steps that are split, beyond what their cost allows for
        self.cut = LOW_CUT if self.has_cuts else 0  # the next to try
        order = candidates.order_on(job, self.scheme)
        likely_order = min(order, 1.5) if structure.drift_flaws | structure.noise_flaws else order
        self.forecast = forecast.Forecast(likely_order, order + 0.5, self._law())

    def _law(self) -> forecast.CutLaw:
        if not self.has_cuts:
            return forecast.NO_CUT
        if self.job.model.structure.noises_commute:
            return forecast.COMMUTING
        return forecast.WITH_TAIL if can_couple_tails(self.job) else forecast.WITHOUT_TAIL

    def _raised(self, cut: int) -> dict[Weights, int]:
        """The cuts that this one lifts above the least."""
        if isinstance(self.least.q, int) or isinstance(self.job.method.q, int):
            return {}
        wanted: dict[Weights, int]
        if self.job.model.structure.noises_commute:
            wanted = {(0, 1): cut, (1, 0): cut}
        else:
            lesser = min((cut + 1) // 4, MOST_TRIPLE_CUT.get(self.job.model.m, 0))
            wanted = {(0, 0): cut, (0, 1): lesser, (1, 0): lesser, (0, 0, 0): lesser}
        named = dict(self.job.method.q)
        return {w: wanted[w] for w, q in self.least.q if w not in named and wanted.get(w, 0) > q}

    def method(self, cut: int) -> Method:
        if not self.has_cuts or isinstance(self.least.q, int):
            return self.least
        return self.least._replace(q=tuple((dict(self.least.q) | self._raised(cut)).items()))

    def _traced_cost(self, cut: int) -> float:
        if cut not in self._costs:
            self._costs[cut] = choose(replace(self.job, method=self.method(cut))).step_cost
        return self._costs[cut]

    def cost(self, cut: int) -> float:
        """Of one step."""
        if not self.has_cuts:
            return self.slowdown * self._backend.step_cost
        cost = self._traced_cost(LOW_CUT)
        if cut != LOW_CUT and self.compares_cuts:
            cost += (self._traced_cost(HIGH_CUT) - cost) * (cut - LOW_CUT) / (HIGH_CUT - LOW_CUT)
        return self.slowdown * cost

    def cuts_to_try(self, steps: int) -> list[int]:
        """Two, to tell the cut's error from the scheme's, unless that was done on like steps."""
        if self.has_cuts and self.forecast.steps and steps >= FAR * self.forecast.steps:
            self.compares_cuts = True
        if not self.compares_cuts or self.forecast.knows_near(steps):
            return [self.cut]
        place = CUTS.index(self.cut)
        return sorted([self.cut, CUTS[place + 4 if place < 4 else place - 4]])

    def watch(self, out: Outputs) -> None:
        """A guard splits steps near the limit of stability, and at a root's zero to full depth."""
        if SPLITS.name not in out.arrays:
            return
        steps, structure = out.steps_taken.sum(), self.job.model.structure
        if structure.noise_flaws:
            share = out.arrays[LAST_RESORTS.name].sum() / steps
            pieces = min(policy.LANES * share, 1) * 2**self.scheme.halvings
        else:
            splits = out.arrays[SPLITS.name].sum() / steps
            waited_for = min(policy.LANES / 2 * splits, 1 + splits)  # with those in other lanes
            pieces = 1 + 2 * waited_for  # A split adds its two halves.
        self.slowdown = max(pieces / (SPLITS_IF_ROUGH if structure.flaws else 1), 1)

    def learn(self, steps: int, errors: dict[int, float]) -> None:
        if max(errors.values()) < 1e100:
            self.forecast.learn(steps, errors)
        else:  # paths failed
            self.fewest_steps = max(self.fewest_steps, 2 * 4**self.failures * steps)
            self.forecast.steps, self.failures = 0, self.failures + 1

    def bid(self, error: float) -> Bid:
        """The cheapest way to this error, as far as is known."""
        steps = self.fewest_steps * MORE_STEPS
        if not self.forecast.steps:
            return Bid(steps[0] * self.cost(self.cut), steps[0], self.cut, self)
        bids = []
        for cut in CUTS if self.compares_cuts else [self.cut]:
            too_few = np.count_nonzero(self.forecast.squared(steps[:-1], cut) > error**2)
            bids.append(Bid(steps[too_few] * self.cost(cut), steps[too_few], cut, self))
        return min(bids, key=lambda bid: bid.cost)


def of_high_order(job: Job) -> list[Contender]:
    """The highest orders with derivatives that are small enough to compile quickly."""
    found = []
    for name in candidates.with_derivatives(job, is_measured=True):
        own = job.with_scheme(name)
        bare = replace(_with_least_cuts(own), rules=())  # Rules cost the same with any scheme.
        if not (traced := candidates.traced(bare, budgets.AUTO_STEP_OPERATIONS)):
            break
        found.append((own, None if job.rules else traced))
    return [Contender(*each) for each in found[-policy.HIGHEST_ORDERS :]]


def _with_least_cuts(job: Job) -> Job:
    return replace(job, method=job.method._replace(resolution=1.0))


def contenders(job: Job, names: list[str]) -> list[Contender]:
    found = []
    for name in dict.fromkeys(names):
        with suppress(TooLarge):
            found.append(Contender(job.with_scheme(name)))
    return found
