"""The solvers of sdeint, with its signatures.

Each returns an array of shape ``(len(tspan), d)``, with `y0` in its first row. ``f(y, t)`` returns
shape ``(d,)`` and ``G(y, t)`` shape ``(d, m)``. `tspan` is equally spaced.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kst import defaults
from kst.api.solve import solve
from kst.integrals.cuts import UserCuts
from kst.model.sde import SDE
from kst.registry import GeneratorChoice, SchemeChoice
from kst.sdeint import compiled
from kst.sdeint.errors import BadType, Error, SDEValueError
from kst.sdeint.given import GivenNoise
from kst.sdeint.implicit import Weight, two_step
from kst.sdeint.problem import Diffusion, DirectEquation, DropInProblem, Times, check_given, checked
from kst.sdeint.schemes import EULER, HEUN, ROESSLER, SdeintScheme
from kst.sdeint.wiener import Ikpw, Iwik, Jkpw, Jwik, Random, deltaW
from kst.types import Array, Reals, Seed, UserFunction

__all__ = [
    "Error", "Ikpw", "Iwik", "Jkpw", "Jwik", "SDEValueError", "deltaW", "itoEuler", "itoSRI2",
    "itoint", "stratHeun", "stratKP2iS", "stratSRS2", "stratint",
]  # fmt: skip

AreaMethod = Callable[..., tuple[Reals, Reals]]  # like `Ikpw`


def itoint(
    f: UserFunction,
    G: Diffusion,
    y0: ArrayLike,
    tspan: Times,
    generator: Random = None,
    *,
    scheme: SchemeChoice | None = None,
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: UserCuts = "auto",
    rtol: float | None = None,
    atol: float | None = None,
) -> Array:
    """Solve the Itô equation ``dy = f dt + G dW``, by `itoSRI2` unless a `scheme` is named.

    The keywords are those of `kst.solve`, for which `generator` gives the seed.
    """
    problem = checked(f, G, y0, tspan)
    if (scheme, integrals, q, rtol, atol) == (None, defaults.GENERATOR, "auto", None, None):
        return itoSRI2(*problem[:4], generator=generator)
    return _by_scheme(problem, "ito", generator, scheme, integrals, q, rtol, atol)


def stratint(
    f: UserFunction,
    G: Diffusion,
    y0: ArrayLike,
    tspan: Times,
    generator: Random = None,
    *,
    scheme: SchemeChoice | None = None,
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: UserCuts = "auto",
    rtol: float | None = None,
    atol: float | None = None,
) -> Array:
    """Solve the Stratonovich equation ``dy = f dt + G ∘ dW``, by `stratSRS2` or a `scheme`."""
    problem = checked(f, G, y0, tspan)
    if (scheme, integrals, q, rtol, atol) == (None, defaults.GENERATOR, "auto", None, None):
        return stratSRS2(*problem[:4], generator=generator)
    return _by_scheme(problem, "stratonovich", generator, scheme, integrals, q, rtol, atol)


def itoEuler(
    f: UserFunction,
    G: Diffusion,
    y0: ArrayLike,
    tspan: Times,
    dW: Reals | None = None,
    generator: Random = None,
) -> Array:
    """Solve an Itô equation by the Euler-Maruyama scheme. `dW` has shape ``(N, m)``."""
    problem = _with_matrix(checked(f, G, y0, tspan), BadType)
    return _explicit(EULER, problem, *_noise(problem, dW, None, None, generator))


def stratHeun(
    f: UserFunction,
    G: Diffusion,
    y0: ArrayLike,
    tspan: Times,
    dW: Reals | None = None,
    generator: Random = None,
) -> Array:
    """Solve a Stratonovich equation by Heun's scheme. `dW` has shape ``(N, m)``."""
    problem = _with_matrix(checked(f, G, y0, tspan), BadType)
    return _explicit(HEUN, problem, *_noise(problem, dW, None, None, generator))


def itoSRI2(
    f: UserFunction,
    G: Diffusion,
    y0: ArrayLike,
    tspan: Times,
    Imethod: AreaMethod = Ikpw,
    dW: Reals | None = None,
    I: Reals | None = None,
    generator: Random = None,
) -> Array:
    """Solve an Itô equation by Rößler's scheme of order 1.0.

    `G` may be a list of functions, one for each column. `I` has shape ``(N, m, m)``, and is drawn
    by `Imethod` if it is not given.
    """
    problem = checked(f, G, y0, tspan)
    return _explicit(ROESSLER, problem, *_noise(problem, dW, I, Imethod, generator))


def stratSRS2(
    f: UserFunction,
    G: Diffusion,
    y0: ArrayLike,
    tspan: Times,
    Jmethod: AreaMethod = Jkpw,
    dW: Reals | None = None,
    J: Reals | None = None,
    generator: Random = None,
) -> Array:
    """Solve a Stratonovich equation by Rößler's scheme of order 1.0, as `itoSRI2` does."""
    problem = checked(f, G, y0, tspan)
    return _explicit(ROESSLER, problem, *_noise(problem, dW, J, Jmethod, generator))


def stratKP2iS(
    f: UserFunction,
    G: Diffusion,
    y0: ArrayLike,
    tspan: Times,
    Jmethod: AreaMethod = Jkpw,
    gam: Weight | None = None,
    al1: Weight | None = None,
    al2: Weight | None = None,
    rtol: float = 1e-4,
    dW: Reals | None = None,
    J: Reals | None = None,
    generator: Random = None,
) -> Array:
    """Solve a stiff Stratonovich equation by Kloeden and Platen's two-step implicit scheme.

    `gam`, `al1` and `al2` are its weights, by component, and 1/2 by default. Unlike sdeint's, it
    has order 1.0, and so gives other numbers.
    """
    problem = _with_matrix(checked(f, G, y0, tspan), SDEValueError)
    if np.iscomplexobj(problem.y0):
        raise SDEValueError("stratKP2iS takes no complex y0. Use stratSRS2.")
    weights = [0.5 if x is None else x for x in (gam, al1, al2)]
    if any(isinstance(x, list | tuple) for x in weights):
        raise BadType("gam, al1 and al2 must be numbers or arrays: use np.array(...).")
    dW, J = _noise(problem, dW, J, Jmethod, generator)
    assert J is not None
    return two_step(problem, dW, J, weights[0], weights[1], weights[2], rtol)


def _with_matrix(problem: DropInProblem, error: type[Exception]) -> DropInProblem:
    if not callable(problem.G):
        raise error("This solver needs G as one function that returns a matrix, not as a list.")
    return problem


def _noise(
    problem: DropInProblem,
    dW: Reals | None,
    I: Reals | None,
    method: AreaMethod | None,
    generator: Random,
) -> tuple[Reals, Reals | None]:
    count, m = len(problem.tspan) - 1, problem.m
    check_given("dW", dW, (count, m))
    check_given("I or J", I, (count, m, m))
    draws_integrals = I is None and method is not None
    if generator is None and (dW is None or draws_integrals):
        generator = np.random.default_rng()
    if dW is None:
        dW = deltaW(count, m, problem.mean_step, generator)
    if I is None and method is not None:
        _, I = method(dW, problem.mean_step, generator=generator)
    return dW, I


def _explicit(scheme: SdeintScheme, problem: DropInProblem, dW: Reals, I: Reals | None) -> Array:
    """Python takes the steps that compiled code has left, with sdeint's own habits.

    The state is the result's last row, in y0's dtype, and a path that has turned NaN goes on.
    """
    sde, tspan, mean_step = DirectEquation(problem), problem.tspan, problem.mean_step
    y = np.empty((len(tspan), sde.n), problem.y0.dtype)
    y[0] = problem.y0
    for k in range(compiled.run(scheme, problem, y, dW, I), len(y) - 1):
        t, noise = tspan[k], GivenNoise(dW[k], None if I is None else I[k], tspan[k + 1])
        dt = mean_step if scheme.takes_mean_step else noise.end - t
        y[k + 1] = scheme.step(sde, y[k], t, dt, noise)
    return y


def _by_scheme(
    problem: DropInProblem,
    calculus: str,
    generator: Random,
    scheme: SchemeChoice | None,
    integrals: GeneratorChoice,
    q: UserCuts,
    rtol: float | None,
    atol: float | None,
) -> Array:
    f, G, y0 = problem.f, problem.matrix, problem.y0
    if scheme is None and rtol is None and atol is None:
        raise SDEValueError('`integrals` and `q` need a `scheme`, such as "auto".')
    seed: Seed
    if generator is None or isinstance(generator, np.random.Generator):
        seed = generator
    else:
        seed = int.from_bytes(deltaW(1, 2, 1.0, generator).tobytes(), "little")
    sde = SDE(lambda y, t: f(y, t), lambda y, t: G(y, t), calculus=calculus)
    result = solve(
        sde,
        y0,
        problem.tspan,
        scheme=scheme or "auto",
        integrals=integrals,
        q=q,
        seed=seed,
        rtol=rtol,
        atol=atol,
        breaks=None,
    )
    return result.y.values[0].astype(y0.dtype, copy=False)
