"""Where the series of each iterated integral is truncated, or cut.

A cut at `q` keeps the modes 0 to q. This module reads the user's `q`, and has the rule for "auto".
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from kst.errors import whole_number
from kst.integrals.generator import IteratedIntegralGenerator
from kst.integrals.words import Weights, level

STEPS_PER_SCALE = 8  # "auto" takes the equation to change on a scale of an eighth of the run
AUTO_CAP = {2: 64, 3: 16}  # by multiplicity. Past it, more steps buy as much as more modes.
MAX_Q = {2: 100_000, 3: 256, 4: 128, 6: 32}

UserCuts = int | str | Mapping[Weights, int]
Request = int | tuple[tuple[Weights, int], ...]


def parse(q: UserCuts) -> Request:
    """Check a user's `q`. A mapping becomes pairs, and "auto" is no pairs."""
    if isinstance(q, str):
        q = _from_text(q)
    if not isinstance(q, Mapping):
        return whole_number("q", q, most=MAX_Q[2])
    pairs = (IteratedIntegralGenerator.checked(weights, cut) for weights, cut in q.items())
    return tuple(sorted(pairs))


def _from_text(text: str) -> int | dict[Weights, int]:
    if text.strip().lower() == "auto":
        return {}
    if text.strip().isdecimal():
        return int(text)
    parts = [re.fullmatch(r"\s*I\((\d+(?:,\d+)*)\)=(\d+)\s*", part) for part in text.split(";")]
    if not all(parts):
        raise ValueError(
            f'q must be "auto", an integer, a mapping like {{(0, 0): 64}} or text like '
            f'"I(0,0)=64; I(0,1)=4", not {text!r}.'
        )
    return {tuple(map(int, part[1].split(","))): int(part[2]) for part in parts if part}


def name(weights: Weights) -> str:
    return f"I({','.join(map(str, weights))})"


def as_text(cuts: Mapping[Weights, int]) -> str:
    """The form of a mapping that a file can store and `parse` can read."""
    ordered = sorted({(0,): 0, **cuts}.items(), key=lambda item: (level(item[0]), item[0]))
    return "; ".join(f"{name(weights)}={q}" for weights, q in ordered)


def resolution(steps: int) -> float:
    """Steps per scale, rounded to half an octave so that similar runs share machine code."""
    return 2 ** max(round(2 * math.log2(steps / STEPS_PER_SCALE)) / 2, 0)


def area_cut(order: float, resolution: float) -> int:
    """The cut of I(00) that keeps an order, if the noises do not commute."""
    return math.ceil((resolution ** (2 * order - 1) - 1) / 2 - 1e-9)


class Commutation(Protocol):
    """What is known of the equation. Each answer may take a proof, so it is asked for last."""

    @property
    def noises_commute(self) -> bool: ...

    @property
    def all_commute(self) -> bool:
        """The drift too: then a straight path is exact in the step."""


class Cuts(NamedTuple):
    """The cut of each integral in one run."""

    request: Request
    order: float
    resolution: float
    equation: Commutation
    least_area: int = 0  # the lowest cut of I(00) that "auto" takes

    def __call__(self, weights: Weights) -> int:
        q = self._asked(weights)
        if q is None:
            least = self.least_area if weights == (0, 0) else 0
            return min(max(self.wanted(weights), least), _by_multiplicity(AUTO_CAP, weights))
        most = _by_multiplicity(MAX_Q, weights)
        if q > most:
            raise ValueError(
                f"q={q:,} is too large for {name(weights)}, whose limit is {most:,}. "
                "Take more steps, or raise q for the areas alone, as in q={(0, 0): 1000}."
            )
        return q

    def _asked(self, weights: Weights) -> int | None:
        return self.request if isinstance(self.request, int) else dict(self.request).get(weights)

    def wanted(self, weights: Weights) -> int:
        """The cut that keeps the order, or as much of it as the cut of I(00) leaves."""
        if weights == (0,):
            return 0
        if not self.request and self.equation.all_commute:  # it takes one cut for all to cancel
            return 0
        if len(weights) == 1:
            return weights[0]
        # The mean-square error must be this many times below the integral's own mean square.
        gain = self.resolution ** (2 * self.order + 1 - 2 * level(weights))
        if not self.equation.noises_commute and weights != (0, 0):
            gain = min(gain, (2 * self((0, 0)) + 1) / self.resolution ** (2 * level(weights) - 2))
        # The part of an error that survives commuting noises falls as q**-3, the rest as 1/q.
        symmetric = math.ceil(gain ** (1 / 3) - 1e-9) if any(weights) else 0
        if self.equation.noises_commute:
            return symmetric
        return max(symmetric, math.ceil((gain / 2 ** (2 * level(weights) - 2) - 1) / 2 - 1e-9))

    def is_capped(self, weights: Weights) -> bool:
        return self._asked(weights) is None and self.wanted(weights) > self(weights)


def _by_multiplicity(table: dict[int, int], weights: Weights) -> int:
    """An entry holds from its multiplicity up to the next entry's."""
    return table[max(k for k in table if k <= max(len(weights), 2))]
