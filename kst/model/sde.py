"""A stochastic differential equation, as the user states it."""

import inspect
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from kst import budgets
from kst.errors import one_of, positive_number, whole_number
from kst.integrals.generator import CALCULI
from kst.model.bounds import UserBounds, checked_bounds
from kst.model.code import OUR_OWN
from kst.model.correlation import checked_correlation, mixing_for
from kst.model.delays.past import PAST, looks_back
from kst.model.events import Event
from kst.types import Parameters, Reals, UserFunction

TIME_NAMES = "time", "t"
RESERVED = {"time", "state", "noise", "y", "W", "status", "stop_time"}  # by the result


class SDE:
    """The equation ``dy = drift(y, t) dt + diffusion(y, t) dW``.

    Parameters
    ----------
    drift : callable
        Takes the state, of shape ``(n,)``, and the time. Returns shape ``(n,)``.
    diffusion : callable
        Returns shape ``(n, m)``, for `m` noises. A scalar equation may take and return
        plain numbers. It may be a SciPy sparse matrix with a fixed pattern.
    calculus : {"ito", "stratonovich"}
        How to read the equation. `solve` converts it for the scheme.
    noise : {"general", "diagonal", "complex"}
        With "diagonal" each state has its own noise, and `diffusion` returns the sizes of those:
        anything that broadcasts to the state. With "complex" its real and its imaginary part each
        have a noise of that size.
    states : sequence of str, optional
        Labels for the result.
    params : mapping, optional
        Each function gets, as keyword arguments, the names that it declares. A value that is an
        `xarray.DataArray` is swept, along the dimensions that the state does not have.
    shape : tuple of int, or mapping from names to int, optional
        Makes the state an array. The drift has this shape, and the diffusion ``shape + (m,)``, or
        `shape` if it is diagonal. The result's dimensions take the names, or ``state_0`` and so on.
    correlation : array of shape (m, m), or callable, optional
        Of the noises. It may be singular. A function declares parameters, and returns the array.
        With diagonal noise it may instead have the state's shape: the correlation of each point
        of a periodic grid with the first.
    bounds : (low, high), or mapping from state names to such pairs, optional
        Each is a number, a NumPy array or None. No function sees a value outside, and no result
        holds one. Noise that would push a path out is reflected.
    project : callable, optional
        ``project(y, t)`` returns the state to go on from, after each step and event.
    events : sequence of Event
    vectorized : bool
        A promise that the functions also take `y` with a last axis of paths, and return one. It
        makes functions that cannot be traced much faster. It is checked, and a function that mixes
        the paths is refused.
    reflection : {"noise", "normal"}, optional
        A wall pushes along the noise, which keeps what that conserves, or moves only its own state.
        By default it moves the states that share a conserved total with its own, and no others.
    max_lag : float, optional
        Any function may declare `past`: ``past(lag)`` is the state at ``t - lag``, and
        ``past(lag, index)`` a part of it. This bound is needed for a lag that depends on the time
        or the state, or stands in a function that cannot be traced.
    """

    def __init__(
        self,
        drift: UserFunction,
        diffusion: UserFunction,
        *,
        calculus: str = "ito",
        noise: str = "general",
        states: Iterable[Hashable] | None = None,
        params: Parameters | None = None,
        shape: int | Sequence[int] | Mapping[Hashable, int] | None = None,
        correlation: ArrayLike | UserFunction | None = None,
        bounds: UserBounds | None = None,
        project: UserFunction | None = None,
        events: Iterable[Event] = (),
        vectorized: bool = False,
        reflection: str | None = None,
        max_lag: float | None = None,
    ):
        self.drift, self.diffusion = drift, diffusion
        self.calculus = one_of("calculus", calculus, CALCULI)
        self.noise = one_of("kind of noise", noise, ["general", "diagonal", "complex"])
        self.states: list[Hashable] | None = (
            None if states is None else [states] if isinstance(states, str) else [*states]
        )
        if self.states is not None and len(set(self.states)) < len(self.states):
            raise ValueError(f"The names in `states` must differ: {self.states}.")
        self.shape = None if shape is None else _checked_shape(shape)
        if self.shape and self.states is not None:
            raise ValueError(
                "Give `states` or `shape`, not both. To label a dimension of the result, use its "
                "`assign_coords`."
            )
        self.correlation: Reals | UserFunction | None = (
            correlation
            if correlation is None or callable(correlation)
            else checked_correlation(correlation, self.noise, _sizes(self.shape))
        )
        self.reflection = reflection and one_of("reflection", reflection, ["noise", "normal"])
        self.bounds, self.project = None if bounds is None else checked_bounds(bounds), project
        self.events = (events,) if isinstance(events, Event) else tuple(events)
        if strangers := [event for event in self.events if not isinstance(event, Event)]:
            raise TypeError(f"`events` must hold kst.Event objects, not {strangers[0]!r}.")
        if not isinstance(vectorized, bool | np.bool_):
            raise TypeError(f"vectorized must be True or False, not {vectorized!r}.")
        self.vectorized = bool(vectorized)
        self.max_lag = None if max_lag is None else positive_number("max_lag", max_lag)
        self.params = {} if params is None else checked_params(params)
        for role in ("drift", "diffusion"):
            declared(role, getattr(self, role), self.params)

    def __repr__(self) -> str:
        names = (getattr(f, "__name__", type(f).__name__) for f in (self.drift, self.diffusion))
        return f"<SDE: {', '.join(names)}, {self.calculus}, params {list(self.params)}>"


def _sizes(shape: Mapping[Hashable, int] | None) -> tuple[int, ...] | None:
    return tuple(shape.values()) if shape else None


def mixing_of(sde: SDE, correlation: ArrayLike) -> Reals:
    """For its `correlation`, or for what that returns."""
    shape = _sizes(sde.shape)
    if callable(sde.correlation):
        correlation = checked_correlation(correlation, sde.noise, shape)
    return mixing_for(np.asarray(correlation), sde.noise, shape)


def _checked_shape(shape: int | Sequence[int] | Mapping[Hashable, int]) -> dict[Hashable, int]:
    if not isinstance(shape, Mapping):
        sizes = shape if isinstance(shape, Iterable) else [shape]
        shape = {f"state_{axis}": size for axis, size in enumerate(sizes)}
    if not shape:
        raise ValueError("shape must have at least one axis. For a single number, leave it out.")
    if taken := [name for name in shape if name in RESERVED - {"state"} or name == "path"]:
        raise ValueError(f"The result has its own {taken[0]!r}. Give that axis another name.")
    checked = {name: whole_number("A size in `shape`", size, 1) for name, size in shape.items()}
    if (states := math.prod(checked.values())) > budgets.STATES:
        raise ValueError(f"`shape` has {states:,} states, and the limit is {budgets.STATES:,}.")
    return checked


def checked_params(params: Parameters) -> dict[str, object]:
    if not hasattr(params, "keys"):
        raise TypeError(f"params must map names to values, like {{'rate': 2}}, not {params!r}.")
    return dict(params)


def with_params(sde: SDE, params: Parameters, payoff: UserFunction | None = None) -> SDE:
    """A copy of the equation, with other values for some parameters, or new ones for `payoff`."""
    changed, values = copy(sde), checked_params(params)
    check_known(values, [*sde.params, *(mentioned(payoff, values) if payoff else [])])
    changed.params = sde.params | values
    return changed


def check_known(names: Iterable[str], known: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"The equation has no parameter {unknown[0]!r}: it has {list(known)}. "
            "Give each a value in SDE(params=...) first."
        )


def without_logs(sde: SDE) -> SDE:
    """A copy whose events keep no firings."""
    changed = copy(sde)
    changed.events = tuple(map(copy, sde.events))
    for event in changed.events:
        event.keep = 0
    return changed


def mentioned(function: UserFunction, params: Parameters, after: int = 2) -> list[str]:
    """The names in `params` that a function takes `after` so many arguments."""
    try:
        every = inspect.signature(function, follow_wrapped=True).parameters
    except ValueError:  # some compiled functions have none
        return []
    takes_all = any(p.kind == p.VAR_KEYWORD for p in every.values())
    leading = [p.name for p in every.values() if p.kind <= p.POSITIONAL_OR_KEYWORD][:after]
    names = (name for name in params if name not in (*leading, *OUR_OWN))
    return [name for name in names if takes_all or name in every]


def check_call(role: str, function: UserFunction, leading: Sequence[str], names: list[str]) -> None:
    """With so many arguments by position, and these by keyword."""
    try:
        inspect.signature(function, follow_wrapped=True).bind(*leading, **dict.fromkeys(names))
    except ValueError:  # some compiled functions have no signature
        return
    except TypeError as error:
        first = f"It must take ({', '.join(leading)}), and any other" if leading else "Each"
        cure = f"{first} argument needs a default or an entry in `params`"
        raise TypeError(f"`{role}` cannot be called: {error}. {cure}.") from None


def declared(
    role: str, function: UserFunction, params: Parameters, state_first: bool = True
) -> list[str]:
    """The same, after a check that it can be called with those alone."""
    if not callable(function):
        raise TypeError(f"`{role}` must be a function of (y, t), not {type(function).__name__}.")
    try:
        signature = inspect.signature(function, follow_wrapped=True)
    except ValueError:  # some compiled functions have none
        return []
    every = list(signature.parameters.values())
    leading = [p.name for p in every if p.kind <= p.POSITIONAL_OR_KEYWORD][:2]
    if (
        state_first
        and len(leading) == 2
        and leading[0] in TIME_NAMES
        and leading[1] not in TIME_NAMES
    ):
        raise ValueError(
            f"`{role}` is written as ({', '.join(leading)}), but kst calls it with the state "
            f"first, as sdeint does. Write ({', '.join(leading[::-1])})."
        )
    names = mentioned(function, params) if params else []
    check_call(role, function, ("y", "t"), [*names, *[PAST] * looks_back(function)])
    return names
