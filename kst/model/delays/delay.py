"""How a run looks back, whatever its steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kst import budgets
from kst.model.delays.history import History
from kst.model.delays.lags import Lags, check, lags_of
from kst.model.ensemble.ensemble import Ensemble
from kst.model.function import Function
from kst.model.model import Model
from kst.precision import ROUNDING
from kst.types import Reals

MOST_ECHOES = 1024  # for each jump. With more lags, each has too small a share to matter.


@dataclass(frozen=True)
class Delay:
    """It is false if nothing looks back, and then sets no limit."""

    lags: Sequence[Lags] = ()  # of each function that looks back
    reach: float = 0.0  # of the past that is kept
    history: History | None = None  # or else the start is held
    jump_times: tuple[float, ...] = ()  # of the history, the start included
    is_kept: bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        ensemble: Ensemble,
        history: History | None,
        may_change: bool = False,
        others: Sequence[Function] = (),
    ) -> Self:
        """`others` are functions that the model does not hold. Lags `may_change` in a Stepper."""
        if not model.code.keeps_past:
            if history:
                raise ValueError(
                    "`history` is given, but no function declares `past`. Leave it out."
                )
            return cls()
        functions = [x for x in (*model.functions.values(), *others) if x.looks_back]
        lags, max_lag = [lags_of(x, ensemble, model.start) for x in functions], model.sde.max_lag
        check(lags, max_lag)
        reach = float(max([0.0, *(x.known.max(initial=0) for x in lags)]))
        if max_lag and (may_change or any(x.doubt for x in lags)):
            reach = max_lag
        is_rough = any(x.role == "diffusion" and x.follow_the_state for x in lags)
        if is_rough and model.code.calculus != "ito":
            raise ValueError(
                "A lag in `diffusion` depends on the state, which has no meaning in Stratonovich's "
                "calculus. Write the equation in Itô's."
            )
        history = history and history.settled(model, reach)
        return cls(lags, reach, history, _jump_times(history, ensemble) if history else (), True)

    def __bool__(self) -> bool:
        return self.is_kept

    def depends_on(self, parameter: str) -> bool:
        return any(parameter in x.parameters for x in self.lags)

    def has_echoes_that_move_with(self, parameter: str) -> bool:
        return self.depends_on(parameter) or bool(self.history and parameter in self.history.names)

    def with_another_start(self) -> Self:
        """Which leaves the history by a jump."""
        return (
            replace(self, jump_times=(*self.jump_times, self.history.end)) if self.history else self
        )

    @cached_property
    def known(self) -> Reals:
        return np.unique(np.concatenate([np.empty(0), *(x.known for x in self.lags)]))

    @property
    def shortest(self) -> float:
        return 0.0 if any(x.doubt for x in self.lags) else self.known.min(initial=np.inf)

    @property
    def of_the_noise(self) -> Lags | None:
        """If that does look back."""
        own = (x for x in self.lags if x.role == "diffusion" and (x.doubt or x.known.any()))
        return next(own, None)

    @property
    def highest_order(self) -> float:
        """Higher ones would need integrals of the past noise against the present one."""
        return 0.5 if self.of_the_noise else 1.0 if self else np.inf

    @property
    def weak_order(self) -> float:
        """A straight line between two records lacks some of the variance."""
        return 1.0 if self else np.inf

    @property
    def rate_of_loose_echoes(self) -> float:
        """A pulse in the history comes back at no known time, if a lag varies."""
        gaps = np.diff(np.unique(self.jump_times))
        return 1 / gaps.min() if len(gaps) and any(x.doubt for x in self.lags) else 0.0

    def echoes(self, resets: Sequence[float]) -> Reals:
        """The times at which the functions jump, since the state did so one lag before."""
        lags = self.known if len(self.known) <= MOST_ECHOES else np.empty(0)
        return np.add.outer([*self.jump_times, *resets], lags).ravel()


def _jump_times(history: History, ensemble: Ensemble) -> tuple[float, ...]:
    points, times = ensemble.points(), set[float]()
    for row in points.spread(budgets.MANY_POINTS):
        y0, params, _ = points.row(row)
        before = history.at(np.array([history.start, history.end]), params)
        if np.any(np.abs(y0 - before[1]) > ROUNDING * np.abs(before).max(axis=0)):
            times.add(history.end)
        times.update(jump.time for jump in history.jumps(params))
    return tuple(sorted(times))
