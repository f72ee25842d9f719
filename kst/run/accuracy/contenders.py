"""The schemes that a pilot tries, and the cheapest way for each to reach an error."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst import budgets, defaults
from kst.engine.graph import TraceError
from kst.integrals.words import Weights
from kst.job.job import Job
from kst.job.method import Method
from kst.run import auto
from kst.run.accuracy import forecast
from kst.run.accuracy.cost import step_cost
from kst.run.accuracy.trial import can_couple_tails, pinned
from kst.run.choice import choose

CUTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
LOW_CUT, HIGH_CUT = 2, 8  # from the costs at these, the others are taken to lie on a line
MOST_TRIPLE_CUT = {2: 4, 3: 2}  # by noises. With more, triple integrals are too dear to raise.
MORE_STEPS = 1.04 ** np.arange(900)  # the factors among which a plan chooses
HIGHEST_ORDERS = 3  # of the Taylor schemes that fit, so many contend


class Plan(NamedTuple):
    cost: float
    steps: float
    cut: int
    contender: "Contender"


class Contender:
    """One scheme. A single number, the `cut`, sets all cuts that the user has not named."""

    def __init__(self, job: Job):
        self.job, structure = job, job.model.structure
        self.least = pinned(
            choose(replace(job, method=job.method._replace(resolution=1.0))).backend
        )
        self.scheme, self.fewest_steps = self.least.scheme, 1.0
        self.has_cuts = bool(self._raised(HIGH_CUT)) and not structure.all_commute
        self.cut = LOW_CUT if self.has_cuts else 0  # the next to try
        order = max(self.scheme.order, 1.0 if structure.is_additive else 0)
        likely_order = min(order, 1.5) if structure.flaws else order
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

    @cached_property
    def _costs(self) -> list[float]:
        cuts = (LOW_CUT, HIGH_CUT) if self.has_cuts else (0,)
        return [step_cost(replace(self.job, method=self.method(cut))) for cut in cuts]

    def cost(self, cut: int) -> float:
        """Of one step."""
        low, high = self._costs[0], self._costs[-1]
        return low + (high - low) * (cut - LOW_CUT) / (HIGH_CUT - LOW_CUT)

    def cuts_to_try(self, steps: int) -> list[int]:
        """Two, to tell the cut's error from the scheme's, unless that was done on like steps."""
        if not self.has_cuts or self.forecast.knows_near(steps):
            return [self.cut]
        place = CUTS.index(self.cut)
        return sorted([self.cut, CUTS[place + 4 if place < 4 else place - 4]])

    def learn(self, steps: int, errors: dict[int, float]) -> None:
        if max(errors.values()) < 1e100:
            self.forecast.learn(steps, errors)
        else:  # paths failed
            self.fewest_steps, self.forecast.steps = max(self.fewest_steps, 2 * steps), 0

    def plan(self, error: float, fewest_steps: float) -> Plan:
        """The cheapest way to this error, as far as is known."""
        steps = max(fewest_steps, self.fewest_steps) * MORE_STEPS
        if not self.forecast.steps:
            return Plan(steps[0] * self.cost(self.cut), steps[0], self.cut, self)
        plans = []
        for cut in CUTS if self.has_cuts else [0]:
            too_few = np.count_nonzero(self.forecast.squared(steps[:-1], cut) > error**2)
            plans.append(Plan(steps[too_few] * self.cost(cut), steps[too_few], cut, self))
        return min(plans, key=lambda plan: plan.cost)


def explicit_contenders(job: Job) -> list[Contender]:
    """The highest order comes last."""
    lowest = defaults.LOW_ORDER[job.model.code.calculus]
    names = [lowest, *list(auto.without_derivatives(job))[:1]]
    return contenders(job, [*names, *list(_taylor_schemes(job))[-HIGHEST_ORDERS:]])


def _taylor_schemes(job: Job) -> Iterator[str]:
    if auto.objection_to_derivatives(job):
        return
    names = defaults.GUARDED if job.method.basis.is_legendre else defaults.TAYLOR
    orders = set(auto.useful_orders(job))
    if 2.5 in orders and job.model.m == 1 and not job.model.structure.flaws:
        orders.add(3.0)
    for order in sorted(orders):
        method = job.method.with_scheme(names[order])._replace(q=(), resolution=1.0)
        if not auto.fits_a_default(replace(job, method=method)):
            return
        yield names[order]


def stiff_contenders(job: Job) -> list[Contender]:
    """The best reference comes last."""
    if job.model.code.state.size > budgets.UNKNOWNS or not job.method.basis.is_legendre:
        return contenders(job, [defaults.FOR_LARGE_STIFF])
    orders = [1.0] if auto.objection_to_derivatives(job) else [1.5, 2.0]
    return contenders(job, [defaults.FOR_STIFF_NOISE, *(defaults.FOR_STIFF[x] for x in orders)])


def contenders(job: Job, names: list[str]) -> list[Contender]:
    found = []
    for name in dict.fromkeys(names):
        with suppress(TraceError):  # it is too large
            found.append(Contender(job.with_scheme(name)))
    return found
