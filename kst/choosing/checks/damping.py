"""Does the scheme damp each mode as the equation does?

A stable step can still be wrong in three ways. An error in the energy of an oscillation adds up
over its relaxation time. A mode that is quicker than the step keeps too little of its variance.
And a noise that depends on such a mode loses the drift that their covariance should give.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from kst import budgets, registry
from kst.choosing.candidates import for_stiffness, is_for_stiffness
from kst.choosing.checks.cure import cure, other_scheme
from kst.choosing.checks.response import growth, response
from kst.choosing.points import Point
from kst.choosing.survey.jacobian import DrivenModes
from kst.choosing.survey.rates import drift_rate
from kst.choosing.survey.rest import FAST
from kst.runtime.job import Job
from kst.step.scheme import Scheme, splitting_of
from kst.types import Flags, Reals

RINGING = 2.0  # radians that a mode turns while it fades by a factor of e
# The errors that get a warning: in an energy, in a variance, and in a mean over its deviation
ENERGY, VARIANCE, MEAN = 0.15, 0.25, 0.15
CURED, SLIGHT = 1 / 3, 1 / 30  # of those
STEADY = 0.25  # of a damping: the most by which it may differ between points
LEAST_WEIGHT, SMALL_SHARE = 0.005, 0.1  # of the noise, and of one state's part in it
MOST_HALVINGS = 20
TURNS = np.geomspace(1e-6, 0.4, 50)  # radians in a step


class Fault(NamedTuple):
    size: float  # over that which gets a warning
    what: str = ""
    damping: float = math.nan  # of an oscillation


class Damping:
    """Of the linearised equation at some `points`.

    `life` is the time for which the paths run.
    """

    def __init__(self, job: Job, points: list[Point], life: float):
        is_large = job.model.n > budgets.UNROLLED_STATES  # Each point then shows many places.
        points = (points[:-1][:2] or points) if is_large else points  # The last is the start.
        self.job, self._life, self._points = job, life, points
        self._dt, self._most_blanks = job.grid.longest_step, 0 if is_large else len(points) // 2
        self._modes = cache(lambda k: _modes_at(points[k], self._dt))

    def warning(self) -> str | None:
        scheme, dt = self.job.method.scheme, self._dt
        if self._is_slow() or (fault := self.fault(scheme, dt)).size <= 1:
            return None
        shorter = (dt / 2**k for k in range(1, MOST_HALVINGS))
        better = next(
            (x for x in shorter if self.fault(scheme, x).size < CURED), dt / 2**MOST_HALVINGS
        )
        other = other_scheme(self.job, self._points)
        if not other and (stiff := self.sound_stiff_scheme()):
            other = f' Or take scheme="{stiff}".'
        name = self.job.method.label
        complaint = f"Steps of {dt:.3g} are too long for {name}: {fault.what}."
        return f"{complaint} {cure(self.job, better)}{other}"

    def _is_slow(self) -> bool:
        """A quick look: is even the fastest mode so slow that it would be right without damping?"""
        scheme, dt = self.job.method.scheme, self._dt
        code, way = self.job.model.code, splitting_of(scheme)
        takes_rotations = way.solves_linear_part and (code.is_complex or code.split.periodic_axes)
        if takes_rotations or way.solves_friction:  # Its damping is exact.
            return True
        if not (_may_ring(self.job) or is_for_stiffness(scheme)):
            return True
        is_right = _energy_errors(scheme) * (self._life / dt) < CURED * ENERGY
        harmless = TURNS[np.logical_and.accumulate(is_right)].max(initial=0) / dt
        return drift_rate(self._points[0], dt, harmless) < harmless

    def sound_stiff_scheme(self, heeds_variance: bool = True) -> str:
        """The name of one without these faults at the run's step, of the highest order, if any."""
        for name in for_stiffness(self.job)[::-1]:
            scheme = registry.get_scheme(name)
            if self.fault(scheme, self._dt, heeds_variance or scheme.damps_fast_noise).size < CURED:
                return name
        return ""

    def fault(self, scheme: Scheme, dt: float, heeds_variance: bool = True) -> Fault:
        tests = [self._energy] * _may_ring(self.job)
        if is_for_stiffness(scheme) and not scheme.splits:
            tests += [self._variance] * heeds_variance
            tests += [self._lost_drift] * _rests_on_covariance(self.job, scheme)
        return max((self._everywhere(test, scheme, dt) for test in tests), default=Fault(0))

    def _everywhere(
        self, test: Callable[[DrivenModes, Scheme, float], Fault | None], scheme: Scheme, dt: float
    ) -> Fault:
        """The least, since a mode at one point may say little of the path.

        An oscillation that is damped alike at all points is the equation's own, and has the median.
        """
        found, blank = [], 0
        for modes in map(self._modes, range(len(self._points))):
            fault = modes and test(modes, scheme, dt)
            blank += fault is None
            if blank > self._most_blanks or (fault and not fault.size > SLIGHT):
                return Fault(0)
            found += [fault] if fault else []
        dampings = np.array([fault.damping for fault in found])
        is_steady = np.ptp(dampings) <= STEADY * max(dampings.min(), 1 / self._life)
        return sorted(found)[len(found) // 2 if is_steady else 0]

    def _energy(self, modes: DrivenModes, scheme: Scheme, dt: float) -> Fault | None:
        rates = modes.rates
        rings = (np.abs(rates.imag) > RINGING * np.abs(rates.real)) & (modes.weights > LEAST_WEIGHT)
        if not rings.any():
            return None
        lives = np.minimum(self._life, 1 / np.abs(rates.real))
        if np.max((np.abs(rates) ** 2 * dt * lives)[rings]) < CURED * ENERGY:  # Euler's error
            return Fault(0)
        k, ratio = self._worst(modes, rings, scheme, dt)
        return Fault(
            abs(np.log(ratio)) / math.log1p(ENERGY),
            f"a weakly damped oscillation, with a period of {2 * np.pi / abs(rates[k].imag):.2g}, "
            f"gets about {ratio:.2g} times its true energy",
            -rates[k].real,
        )

    def _variance(self, modes: DrivenModes, scheme: Scheme, dt: float) -> Fault | None:
        least = max(SMALL_SHARE / np.count_nonzero(modes.point.noise), LEAST_WEIGHT)
        is_fast = (-modes.rates.real * self._dt > FAST) & (modes.weights > least)
        if not is_fast.any():
            return None
        k, ratio = self._worst(modes, is_fast, scheme, dt)
        return Fault(
            abs(ratio - 1) / VARIANCE,
            f"a fast mode with noise, on a time scale of {-1 / modes.rates[k].real:.2g}, gets "
            f"about {ratio:.2g} times its true variance",
        )

    def _worst(
        self, modes: DrivenModes, chosen: Flags, scheme: Scheme, dt: float
    ) -> tuple[int, float]:
        """The mode whose variance is furthest off by the end, and that over the true one."""
        rates = modes.rates * dt + 0j
        steps = np.minimum(self._life / dt, 1 / np.maximum(rates.real, 1e-300))  # growth soon ends
        ratios = response(scheme, rates).variance_after(steps) / growth(rates.real, steps)
        k = int(np.where(chosen, np.abs(np.log(ratios)), -1).argmax())
        return k, float(ratios[k])

    def _lost_drift(self, modes: DrivenModes, scheme: Scheme, dt: float) -> Fault | None:
        unseen = modes.filtered(1 - response(scheme, modes.rates * dt + 0j).kick)
        drift = modes.slope_of_kick(unseen) / 2
        if not (np.abs(modes.rates).max() * self._dt > FAST and drift.any()):
            return None
        relaxation = -(drift @ modes.jacobian.times(drift)) / (drift @ drift)
        time = min(self._life, 1 / relaxation if relaxation > 0 else math.inf)
        deviations = np.abs(drift).max() * math.sqrt(time * self._dt)
        return Fault(
            deviations / MEAN,
            "the noise depends on a mode that is quicker than that, which moves a mean by about "
            f"{deviations:.2g} times its state's deviation",
        )


@lru_cache(32)
def _energy_errors(scheme: Scheme) -> Reals:
    """In one step of undamped oscillations, which take those `TURNS`."""
    return 2 * np.abs(np.log(np.abs(response(scheme, 1j * TURNS).gain)))


def _modes_at(point: Point, dt: float) -> DrivenModes | None:
    with suppress(np.linalg.LinAlgError):  # as outside the domain
        return DrivenModes(point, dt) if point.is_repeatable else None
    return None


def _may_ring(job: Job) -> bool:
    """A projection or an event may well set the energy itself."""
    return job.model.code.state.size > 1 and not any(x.resets_the_state for x in job.rules)


def _rests_on_covariance(job: Job, scheme: Scheme) -> bool:
    """Whether the Itô drift comes from calling the diffusion where the step's noise has led."""
    is_without_terms = scheme.calculus == "stratonovich" and scheme.order < 1
    return is_without_terms and not job.model.structure.is_additive
