"""All that the user has said about the equation and its start, checked, as one value."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from kst.engine.ir.graph import UnfitTrace
from kst.model.code import HISTORY, OUR_OWN
from kst.model.delays.delay import Delay
from kst.model.delays.history import Earlier, UserHistory, history_of
from kst.model.delays.past import looks_back
from kst.model.ensemble.earlier import EarlierRun
from kst.model.ensemble.ensemble import Ensemble
from kst.model.ensemble.gather import gather
from kst.model.ensemble.parameters import as_reals
from kst.model.ensemble.start import InitialState
from kst.model.fingerprint import fingerprint, identity_of
from kst.model.function import Function
from kst.model.model import UNROLLED, Model
from kst.model.roles import Observed, arguments_of, check_spelling, checked_observed, roles_of
from kst.model.sde import SDE, mentioned, with_params
from kst.noise.breaks import Breaks
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.types import Array, Parameters, UserFunction


@dataclass(frozen=True)
class Problem:
    model: Model  # the equation, and all other functions, traced
    ensemble: Ensemble  # the starts and the parameters of the paths
    grid: Grid  # the times
    breaks: Breaks
    observed: Observed
    delay: Delay
    is_continued: bool  # from an earlier result, which has had the dates at its end
    varied: tuple[str, ...]  # the parameters of a derivative or a fit

    @staticmethod
    def of(
        sde: SDE,
        y0: InitialState,
        grid: Grid,
        *,
        breaks: Breaks,
        paths: int | None,
        key: int,
        brownian: BrownianPath | None,
        params: Parameters | None,
        stop: UserFunction | None,
        observe: Observed | None,
        history: UserHistory,
        outside: UserFunction | None,
        varied: Collection[str],
    ) -> "Problem":
        """`key` seeds a random start, and the parameters that are `varied` become real numbers.

        A function `outside` is called between the steps, as a payoff or a density is.
        """
        sde = with_params(sde, {} if params is None else params, outside)
        sde.params |= as_reals(sde.params, varied)
        observed = checked_observed(observe, sde)
        roles, earlier = roles_of(sde, stop, observed), EarlierRun.of(y0, sde, grid)
        functions = [sde.drift, sde.diffusion, outside, *(x.function for x in roles.values())]
        before = history_of(history, sde, grid)
        if earlier and not before and any(map(looks_back, functions)):
            before = Earlier("y0", earlier.result, sde, grid)
        if isinstance(before, Earlier):
            sde.params[HISTORY] = before.states
        y0, ends = (earlier.last, earlier.ends) if earlier else (y0, None)
        ensemble = gather(sde, y0, paths, brownian, key, ends)
        start = ensemble.start(grid.times)._replace(keeps_past=looks_back(outside))
        model = Model(sde, roles, start)
        _check_unused(model, [y0, history, outside, sde.correlation])
        delay = Delay.of(model, ensemble, before, may_change=grid.is_endless)
        is_continued = earlier is not None
        return Problem(model, ensemble, grid, breaks, observed, delay, is_continued, tuple(varied))

    def fingerprint(self, *details: object, others: Sequence[Function] = ()) -> str:
        """Of all fields. A problem with a function that cannot be traced equals no other."""
        sde, functions = self.model.sde, [*self.model.functions.values(), *others]
        traced = [x.call.function for x in functions if x.traced]
        known = [*traced, *sde.params.values(), sde.correlation]  # whose numbers the model has
        return fingerprint(
            [self, details, [identity_of(x.traced) for x in others]], {*map(id, known)}
        )

    def with_paths(self, paths: int) -> Self:
        ensemble = self.ensemble
        return replace(self, ensemble=replace(ensemble, shape=(*ensemble.shape[:-1], paths)))

    def with_params(
        self, plain: Parameters, swept: Mapping[str, Array] = {}, inputs: Collection[str] = ()
    ) -> Self:
        """Traced anew, with these `inputs`. The `swept` values have the ensemble's axes first."""
        ensemble = self.ensemble.with_params(plain, swept)
        ensemble = ensemble.with_mixing(self.model.sde).with_start_redrawn()
        start = ensemble.start(self.grid.times)._replace(
            inputs=frozenset(inputs), keeps_past=self.model.start.keeps_past
        )
        model, delay = self.model.started_otherwise(start), self.delay
        if not self.grid.is_endless:  # which cannot change how much of the past it keeps
            delay = Delay.of(model, ensemble, delay.history)
        return replace(self, model=model, ensemble=ensemble, delay=delay)

    def untraced(self, cause: UnfitTrace) -> Self:
        """In plain Python, since a trace has proved unfit."""
        model = self.model.traced_otherwise(UNROLLED._replace(refusal=cause.reason))
        model.unfit = self.model.functions
        return replace(self, model=model)

    @property
    def shows_its_structure(self) -> bool:
        """Whether its traces tell all that moves the present state."""
        return not (self.model.obstacle or self.delay)


def _check_unused(model: Model, others: list[object]) -> None:
    params, calls = model.start.params, [x.call for x in model.functions.values()]
    unused = params.keys() - {*OUR_OWN, *(name for call in calls for name in call.names)}
    for function in filter(callable, others if unused else ()):
        unused -= {*mentioned(function, params, after=0)}
    if unused:
        declared = arguments_of((call.function for call in calls), 2) | arguments_of(others, 1)
        for name in sorted(unused):
            check_spelling(name, declared, params)
