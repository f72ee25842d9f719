"""The interface of a scheme, and of the equation that it is handed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kst import budgets, defaults
from kst.engine import newton
from kst.engine.control import Record, call_untrusted, where, while_true
from kst.engine.ir.graph import TraceError
from kst.model.code import SPLITTINGS, Splitting
from kst.step.noise import Noise
from kst.step.parts import NoisePart
from kst.types import Array, Flags, Reals


class TooManyUnknowns(TraceError, ValueError):
    """No backend can take the step."""


def check_unknowns(count: int) -> None:
    if count > budgets.UNKNOWNS:
        raise TooManyUnknowns(
            f"An implicit step would solve a dense system of {count:,} numbers, and the limit is "
            f'{budgets.UNKNOWNS}. Use "{defaults.FOR_LARGE_STIFF}", which needs no matrix.'
        )


class Equation(ABC):
    """The equation as a scheme sees it: in the scheme's calculus, with the parameters bound.

    Attributes
    ----------
    n, m : int
        The numbers of states and of noises.
    is_additive, is_diagonal : bool
        True only if it is certain that the diffusion ignores the state, or that each state has its
        own noise, whose size depends on no other state.
    is_decoupled : bool
        Like `is_diagonal`, but the states' noises may be correlated. The diffusion is then
        ``g @ dW == amplitude(y, t) * correlated(dW)``.
    is_smooth : bool
        True only if drift and diffusion have no branch, kink, root, logarithm or pole.
    has_noise : array of bool, shape (n,)
        False for the states whose row of the diffusion is certainly zero.
    is_momentum : array of bool, shape (n,)
        If the scheme `splits` by momenta. The other states are positions.
    periodic_axes : tuple of int
        If the scheme `splits` by the linear part, and that is an operator on a periodic grid.
    has_fixed_rates : bool
        Whether `rates` ignores the state.
    """

    n: int
    m: int
    is_additive: bool
    is_diagonal: bool
    is_decoupled: bool
    is_smooth: bool
    has_noise: Flags
    is_momentum: Flags
    periodic_axes: tuple[int, ...] = ()
    has_fixed_rates = False

    @abstractmethod
    def drift(self, y: Array, t: float) -> Array:
        """Return the drift, with shape ``(n,)``."""

    @abstractmethod
    def diffusion(self, y: Array, t: float) -> Array:
        """Return the diffusion, with shape ``(n, m)``.

        A large diagonal one holds only its diagonal, and costs O(n) under ``@``, ``+``, ``-``,
        scaling and ``.diagonal()``.
        """

    def column(self, k: int, y: Array, t: float) -> Array:
        """Return ``diffusion(y, t)[:, k]``. Traced, it costs only that column."""
        return self.diffusion(y, t)[:, k]

    def amplitude(self, y: Array, t: float) -> Array:
        """Return the size of each state's own noise, with shape ``(n,)``, if `is_decoupled`."""
        return self.diffusion(y, t).diagonal()

    def correlated(self, independent: Array) -> Array:
        """Return the user's correlated noises for these independent ones, with shape ``(m,)``."""
        return independent

    @abstractmethod
    def derivative(self, word: Sequence[int], y: Array, t: float) -> Array:
        """Return ``V_w1 ... V_wk x``, with shape ``(n,)``.

        ``V_0`` is the derivative by time and along the Stratonovich drift, and ``V_i`` the one
        along column `i` of the diffusion, counted from 1. If the equation cannot be traced,
        words of one letter and of two noises still work, the latter by differences.
        """

    @abstractmethod
    def vanishes(self, word: Sequence[int]) -> bool:
        """Return whether `derivative` is certainly zero everywhere for this word."""

    def noise_parts(self) -> list[list[NoisePart]]:
        """Return the parts whose sum is the noise, if the scheme `splits` by roots.

        They come in stages. Those of one stage act at once, from the same state.
        """
        raise NotImplementedError("This equation has not been split by roots.")

    def rates(self, y: Array, t: float) -> Array:
        """Return the drift's linear part, if the scheme `splits` by that or by momenta.

        It multiplies each of the `modes` by its rate. Without `periodic_axes`, that is the slope
        of a state's drift by the state itself.
        """
        raise NotImplementedError("This equation has no linear part.")

    def modes(self, y: Array) -> Array:
        """Return the Fourier transform along `periodic_axes`, or `y` itself if there are none."""
        return y

    def from_modes(self, modes: Array) -> Array:
        """Return the array of shape ``(n,)`` that has these `modes`."""
        return modes

    def root(self, residual: Callable[[Array], Array], guess: Array) -> Array:
        """Return the array at which `residual` is zero, by Newton's method from `guess`.

        In compiled code the Jacobian is exact. The result is NaN if the method does not converge,
        so a scheme with `halvings` then splits the step. It takes up to 24 real unknowns.
        """
        check_unknowns(guess.size * (2 if guess.dtype == complex else 1))
        return newton.root(residual, guess)

    def loop(
        self, goes_on: Callable[..., bool], body: Callable[..., tuple[Any, ...]], *values: Any
    ) -> tuple[Any, ...]:
        """Return the values after ``while goes_on(*values): values = body(*values)``.

        Unlike Python's `while`, it compiles. The values are numbers and arrays that keep their
        shapes. After 100,000 passes they are NaN.
        """
        names = [f"value {k}" for k in range(len(values))]

        def unpacked(record: Record) -> list[Any]:
            return [vars(record)[name] for name in names]

        def once(record: Record) -> Record:
            moved = zip(names, body(*unpacked(record)), strict=True)
            return Record(passes=record.passes + 1, **dict(moved))

        def is_unfinished(record: Record) -> bool:
            return goes_on(*unpacked(record)) & (record.passes < budgets.LOOP_PASSES)

        first = Record(passes=0.0, **dict(zip(names, values, strict=True)))
        last = while_true(is_unfinished, once, first)
        spoiler = where(last.passes < budgets.LOOP_PASSES, 1.0, np.nan)
        return tuple(value * spoiler for value in unpacked(last))


class Scheme:
    """A method that advances one path. Register it in the entry-point group ``kst.schemes``.

    Write `step` in plain array arithmetic, without side effects. kst compiles it together with the
    user's functions, and runs the same code uncompiled if they cannot be traced.

    Attributes
    ----------
    name : str
    order : float
        The strong order on the equations that the scheme accepts. It sets ``q="auto"``.
    calculus : {"ito", "stratonovich"}
        The form in which `step` wants the drift.
    needs_derivatives, needs_additive_noise, needs_diagonal_noise : bool
        If true, `solve` refuses the equations that cannot give this, before any work. The last
        admits a single noise, or any that `Equation.is_decoupled`.
    splits : {"roots", "momenta", "linear part"} or None
        The structure that kst must find in the equation: for `Equation.noise_parts`, for
        `Equation.is_momentum`, or for `Equation.rates`. That takes `needs_derivatives`.
    areas_cancel : bool
        A promise that the Lévy areas of noises that commute drop out of the step, so that kst need
        not draw them. A subclass with a `step` of its own must make it anew.
    halvings : int
        If not zero, a step whose result holds NaN is taken again in two halves, on the same
        Brownian path, down to this depth. So a scheme distrusts a step by returning NaN.
    memory : int
        How many arrays like `y` the scheme keeps between steps. `step` then takes them as further
        arguments, and returns them after the state. They are NaN at first, and after an event
        or a break.
    stability : float or None
        The longest step that is stable on ``dy = -y dt``, which may be infinite. The warning on
        long steps heeds it, and without it takes Euler's.
    weak_order : float or None
        The order at which means converge. Without it, that is taken to be 1.
    commuting_order : float or None
        The strong order where the noises commute, if that is higher than `order`.
    is_implicit : bool
        Whether `step` calls `Equation.root`, so that `solve` refuses a large equation at once.
    damps_fast_noise : bool
        Whether long stable steps leave a fast state with far too little variance.
    passes : float
        How often the loops in `step` typically run. kst weighs the cost of a step by it.
    """

    name: str
    order: float
    calculus: str
    needs_derivatives = False
    needs_additive_noise = False
    needs_diagonal_noise = False
    splits: str | None = None
    areas_cancel = False
    halvings = 0
    memory = 0
    stability: float | None = None
    weak_order: float | None = None
    commuting_order: float | None = None
    is_implicit = False
    damps_fast_noise = False
    passes = 1.0

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        """Return the state at ``t + dt``, with the shape of `y`, ``(n,)``."""
        raise NotImplementedError(f"{type(self).__name__} must define `step` or `integrate`.")

    def last_resort(
        self, sde: Equation, y: Array, t: float, dt: float, noise: Noise, *memory: Array
    ) -> Any:
        """Return what `step` does, if it is distrusted and cannot be halved again.

        By default it is NaN, and so the path fails.
        """
        return (y + np.nan, *memory) if memory else y + np.nan

    def integrate(self, sde: Equation, y0: Array, times: Reals, noise: Sequence[Noise]) -> Array:
        """Return a whole path, with shape ``(len(times), n)``; ``noise[k]`` drives step `k`.

        A multistep or wrapped solver overrides this in place of `step`, and runs uncompiled.
        """
        path = [y0]
        for t, dt, each in zip(times, np.diff(times), noise, strict=False):
            path.append(self.step(sde, path[-1], t, dt, each))
        return np.array(path)

    def __repr__(self) -> str:
        return f"<Scheme {getattr(self, 'name', type(self).__name__)}>"


def has_last_resort(scheme: Scheme) -> bool:
    return bool(scheme.halvings) and type(scheme).last_resort is not Scheme.last_resort


def areas_cancel(scheme: Scheme) -> bool:
    """Whether the promise was made for the formula that the scheme now has."""
    for owner in scheme, *type(scheme).__mro__:
        if "areas_cancel" in vars(owner):
            return scheme.areas_cancel
        if {"step", "integrate"} & vars(owner).keys():
            break
    return False


def apply_formula(
    scheme: Scheme,
    formula: Callable[..., Array],
    sde: Equation,
    state: Array,
    t: float,
    dt: float,
    noise: Noise,
) -> Array:
    """Call one of a scheme's methods for the next state, and check its shape.

    If the scheme has a memory, the state has a row for `y` and one for each array of that.
    """
    y, *memory = state if scheme.memory else [state]
    moved = call_untrusted(formula, sde, y, t, dt, noise, *memory)
    if moved.shape != state.shape:
        raise ValueError(f"{scheme!r} must return shape {state.shape}; got {moved.shape}.")
    return moved


def splitting_of(scheme: Scheme) -> Splitting:
    return SPLITTINGS[scheme.splits] if scheme.splits else Splitting()
