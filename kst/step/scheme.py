"""The interface of a scheme, and of the equation that it is handed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from kst.engine.control import call_untrusted
from kst.step.noise import Noise
from kst.types import Array, Flags, Reals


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
    """

    n: int
    m: int
    is_additive: bool
    is_diagonal: bool
    is_decoupled: bool
    is_smooth: bool
    has_noise: Flags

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
        along column `i` of the diffusion, counted from 1.
        """

    @abstractmethod
    def vanishes(self, word: Sequence[int]) -> bool:
        """Return whether `derivative` is certainly zero everywhere for this word."""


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
    areas_cancel : bool
        A promise that the Lévy areas of noises that commute drop out of the step, so that kst need
        not draw them. A subclass with a `step` of its own must make it anew.
    halvings : int
        If not zero, a step whose result holds NaN is taken again in two halves, on the same
        Brownian path, down to this depth. So a scheme distrusts a step by returning NaN.
    """

    name: str
    order: float
    calculus: str
    needs_derivatives = False
    needs_additive_noise = False
    needs_diagonal_noise = False
    areas_cancel = False
    halvings = 0

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        """Return the state at ``t + dt``, with the shape of `y`, ``(n,)``."""
        raise NotImplementedError(f"{type(self).__name__} must define `step` or `integrate`.")

    def last_resort(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        """Return the state after a step that is distrusted, and cannot be halved again.

        By default it is NaN, and so the path fails.
        """
        return y + np.nan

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
    y: Array,
    t: float,
    dt: float,
    noise: Noise,
) -> Array:
    """Call one of a scheme's methods for the next state, and check its shape."""
    moved = call_untrusted(formula, sde, y, t, dt, noise)
    if moved.shape != y.shape:
        raise ValueError(f"{scheme!r} must return shape {y.shape}; got {moved.shape}.")
    return moved
