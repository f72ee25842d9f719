"""The parameters to fit, as one vector with its bounds."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kst.model.code import OUR_OWN
from kst.tasks.derivatives.inputs import START, input_of
from kst.tasks.means.question import Question
from kst.types import Flags, Reals

Limits = tuple[ArrayLike | None, ArrayLike | None]
Fit = Iterable[str] | Mapping[str, Limits | None] | str


def limits_of(fit: Fit) -> dict[str, Limits]:
    given = (
        fit if isinstance(fit, Mapping) else dict.fromkeys([fit] if isinstance(fit, str) else fit)
    )
    if not given:
        raise ValueError("`fit` must name at least one parameter.")
    for name, pair in given.items():
        if not (pair is None or (isinstance(pair, tuple | list) and len(pair) == 2)):
            raise ValueError(
                f"`fit` maps {name!r} to (low, high), each a number, an array or None; got "
                f"{pair!r:.100}. The first guess goes in `params`."
            )
    return {name: pair or (None, None) for name, pair in given.items()}


class Unknowns:
    def __init__(self, question: Question, limits: Mapping[str, Limits]):
        params = [name for name in question.job.model.sde.params if name not in OUR_OWN]
        for name in limits:
            if name not in params:
                cure = " To fit the start, make y0 a function of (rng, parameter)."
                cure = cure if name == START else ""
                raise ValueError(f"`fit` takes the parameters {params}, not {name!r}.{cure}")
            if name in question.job.ensemble.swept:
                raise ValueError(f"{name!r} is swept, and so cannot be fitted. Give it one guess.")
        self.inputs = [input_of(question, name) for name in limits]
        ends = itertools.pairwise(itertools.accumulate((x.size for x in self.inputs), initial=0))
        self._places = {name: slice(*each) for name, each in zip(limits, ends, strict=True)}
        self.guess = np.concatenate([x.values.ravel() for x in self.inputs])
        self.low, self.high = np.full((2, len(self.guess)), [[-np.inf], [np.inf]])
        for given, pair in zip(self.inputs, limits.values(), strict=True):
            self._limit(given.name, given.shape, pair)

    def _limit(self, name: str, shape: tuple[int, ...], pair: Limits) -> None:
        own = self._places[name]
        for limits, side in zip((self.low, self.high), pair, strict=True):
            try:
                limits[own] = limits[own] if side is None else np.broadcast_to(side, shape).ravel()
            except (TypeError, ValueError):
                raise ValueError(f"A bound of {name!r} must be numbers that fit {shape}.") from None
        if not np.all(self.low[own] < self.high[own]):
            raise ValueError(
                f"The low bound of {name!r} must be below its high one; got {pair!r:.200}."
            )
        if not np.all((self.low[own] <= self.guess[own]) & (self.guess[own] <= self.high[own])):
            raise ValueError(f"The guess for {name!r} in `params` must lie within {pair!r:.200}.")

    def by_name(self, vector: Reals) -> dict[str, Reals]:
        return {x.name: vector[self._places[x.name]].reshape(x.shape) for x in self.inputs}

    def at(self, question: Question, vector: Reals) -> Question:
        """An array has its axes in the order in which functions see them, so it needs no labels."""
        params = {
            name: x.copy() if x.shape else float(x) for name, x in self.by_name(vector).items()
        }
        return replace(question, job=question.job.with_params(params))

    def described(self, chosen: Flags) -> str:
        """The parameters of which some element is chosen."""
        each = {name: chosen[place] for name, place in self._places.items()}
        share = {
            name: f"{x.sum()} of the {x.size} numbers in " * (x.size > 1)
            for name, x in each.items()
        }
        return ", ".join(f"{share[name]}{name!r}" for name, x in each.items() if x.any())
