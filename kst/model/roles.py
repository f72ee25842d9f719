"""The user's functions beside drift and diffusion. A step calls each by the name of its role."""

import difflib
import inspect
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from kst.errors import fold
from kst.model.draws import some_normals
from kst.model.events import Event, Running, checked_name
from kst.model.function import Function, Role
from kst.model.sde import SDE
from kst.types import Parameters, UserFunction

Observed = Mapping[str, UserFunction | Running]
STOP, PROJECT = "stop", "project"
MOST_OWNERS = 500  # of streams of random numbers
ALIKE = 0.8  # by difflib's ratio, for two names


def checked_observed(observe: Observed | None, sde: SDE) -> Observed:
    if observe is not None and not isinstance(observe, Mapping):
        raise TypeError("observe must map names to functions, like {'energy': f}.")
    observed = {checked_name("A name in `observe`", k): x for k, x in (observe or {}).items()}
    if len(observed) + len(sde.events) > MOST_OWNERS:
        raise ValueError(f"A run takes up to {MOST_OWNERS} events and observed values. Use units.")
    names = Counter(event.name for event in sde.events)
    if twice := [name for name in names if names[name] > 1]:
        raise ValueError(f"Two events have the name {twice[0]!r}. Rename one.")
    return observed


def roles_of(sde: SDE, stop: UserFunction | None, observed: Observed) -> dict[str, Role]:
    roles = {} if sde.project is None else {PROJECT: Role(sde.project, returns_state=True)}
    for event in sde.events:
        if trigger := trigger_role(event):
            roles[trigger] = Role(event.when or _as_function(event.rate))
        if callable(event.then):
            roles[f"{event.name}.then"] = Role(event.then, True, partial(_offers_to_then, trigger))
    if stop is not None:
        roles[STOP] = Role(stop)
    for name, what in observed.items():
        roles[observed_role(name)] = Role(what.f if isinstance(what, Running) else what)
    return roles


def trigger_role(event: Event) -> str:
    if event.when:
        return f"{event.name}.when"
    return "" if event.rate is None else f"{event.name}.rate"


def observed_role(name: str) -> str:
    return f"observe[{name!r}]"


def _as_function(rate: object) -> UserFunction:
    return rate if callable(rate) else lambda y, t: rate


def _offers_to_then(trigger: str, functions: Mapping[str, Function]) -> Parameters:
    shape = functions[trigger].result.shape if trigger else ()
    fired = np.arange(math.prod(shape)).reshape(shape) % 3 == 0
    return {"fired": fired, "rng": some_normals(4)}


def arguments_of(functions: Iterable[object], after: int = 0) -> set[str]:
    """The names that any of them declares, after so many."""
    names = set[str]()
    for function in filter(callable, functions):
        with suppress(ValueError):  # some compiled functions have no signature
            names.update(list(inspect.signature(function).parameters)[after:])
    return names


def check_spelling(unused: str, declared: Collection[str], given: Collection[str]) -> None:
    """A parameter that no function takes may be for another call's payoff, or else a slip.

    Beside a name that has its own value, one with another ending is no slip: `sd_y` beside `sd_x`.
    """
    for name in sorted(declared):
        if name in given:
            is_close = _stem(name) != _stem(unused) and _are_alike(name, unused)
        else:
            is_close = _are_alike(fold(name), fold(unused))
        if is_close:
            raise ValueError(
                f"No function takes the parameter {unused!r}. Did you mean {name!r}? If not, "
                "rename it, or take it out of `params`."
            )


def _stem(name: str) -> str:
    return re.sub(r"(_.*|\d+)$", "", name)


def _are_alike(one: str, other: str) -> bool:
    is_anagram = sorted(one) == sorted(other)
    return is_anagram or difflib.SequenceMatcher(None, one, other).ratio() >= ALIKE
