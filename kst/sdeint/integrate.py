"""The solvers of sdeint, with its signatures.

Each returns an array of shape ``(len(tspan), d)``, with `y0` in its first row. ``f(y, t)`` returns
shape ``(d,)`` and ``G(y, t)`` shape ``(d, m)``. `tspan` is equally spaced.
"""

from typing import Any

import numpy as np

from kst.equation.sde import SDE
from kst.run.solve import solve
from kst.sdeint import compiled, steps
from kst.sdeint.errors import BadType, Error, SDEValueError
from kst.sdeint.implicit import two_step
from kst.sdeint.problem import Problem, check_given, checked
from kst.sdeint.wiener import Ikpw, Iwik, Jkpw, Jwik, deltaW

__all__ = [
    "Error", "Ikpw", "Iwik", "Jkpw", "Jwik", "SDEValueError", "deltaW", "itoEuler", "itoSRI2",
    "itoint", "stratHeun", "stratKP2iS", "stratSRS2", "stratint",
]  # fmt: skip


def itoint(
    f: Any, G: Any, y0: Any, tspan: Any, generator: Any = None, *,
    scheme: Any = None, integrals: Any = "legendre", q: Any = "auto",
) -> Any:  # fmt: skip
    """Solve the Itô equation ``dy = f dt + G dW``, by `itoSRI2` unless a `scheme` is named.

    `scheme`, `integrals` and `q` are those of `kst.solve`, for which `generator` gives the seed.
    """
    problem = checked(f, G, y0, tspan)
    if (scheme, integrals, q) == (None, "legendre", "auto"):
        return itoSRI2(*problem[:4], generator=generator)
    return _by_scheme(problem, "ito", generator, scheme=scheme, integrals=integrals, q=q)


def stratint(
    f: Any, G: Any, y0: Any, tspan: Any, generator: Any = None, *,
    scheme: Any = None, integrals: Any = "legendre", q: Any = "auto",
) -> Any:  # fmt: skip
    """Solve the Stratonovich equation ``dy = f dt + G ∘ dW``, by `stratSRS2` or a `scheme`."""
    problem = checked(f, G, y0, tspan)
    if (scheme, integrals, q) == (None, "legendre", "auto"):
        return stratSRS2(*problem[:4], generator=generator)
    return _by_scheme(problem, "stratonovich", generator, scheme=scheme, integrals=integrals, q=q)


def itoEuler(f: Any, G: Any, y0: Any, tspan: Any, dW: Any = None, generator: Any = None) -> Any:
    """Solve an Itô equation by the Euler-Maruyama scheme. `dW` has shape ``(N, m)``."""
    problem = _with_matrix(checked(f, G, y0, tspan), BadType)
    return _explicit(steps.euler, problem, *_noise(problem, dW, None, None, generator))


def stratHeun(f: Any, G: Any, y0: Any, tspan: Any, dW: Any = None, generator: Any = None) -> Any:
    """Solve a Stratonovich equation by Heun's scheme. `dW` has shape ``(N, m)``."""
    problem = _with_matrix(checked(f, G, y0, tspan), BadType)
    return _explicit(steps.heun, problem, *_noise(problem, dW, None, None, generator))


def itoSRI2(
    f: Any, G: Any, y0: Any, tspan: Any, Imethod: Any = Ikpw, dW: Any = None, I: Any = None,
    generator: Any = None,
) -> Any:  # fmt: skip
    """Solve an Itô equation by Rößler's scheme of order 1.0.

    `G` may be a list of functions, one for each column. `I` has shape ``(N, m, m)``, and is drawn
    by `Imethod` if it is not given.
    """
    problem = checked(f, G, y0, tspan)
    return _explicit(steps.roessler, problem, *_noise(problem, dW, I, Imethod, generator))


def stratSRS2(
    f: Any, G: Any, y0: Any, tspan: Any, Jmethod: Any = Jkpw, dW: Any = None, J: Any = None,
    generator: Any = None,
) -> Any:  # fmt: skip
    """Solve a Stratonovich equation by Rößler's scheme of order 1.0, as `itoSRI2` does."""
    problem = checked(f, G, y0, tspan)
    return _explicit(steps.roessler, problem, *_noise(problem, dW, J, Jmethod, generator))


def stratKP2iS(
    f: Any, G: Any, y0: Any, tspan: Any, Jmethod: Any = Jkpw, gam: Any = None, al1: Any = None,
    al2: Any = None, rtol: float = 1e-4, dW: Any = None, J: Any = None, generator: Any = None,
) -> Any:  # fmt: skip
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
    return two_step(problem, dW, J, weights[0], weights[1], weights[2], rtol)


def _with_matrix(problem: Problem, error: type[Exception]) -> Problem:
    if not callable(problem.G):
        raise error("This solver needs G as one function that returns a matrix, not as a list.")
    return problem


def _noise(problem: Problem, dW: Any, I: Any, method: Any, generator: Any) -> tuple[Any, Any]:
    count, m = len(problem.tspan) - 1, problem.m
    check_given("dW", dW, (count, m))
    check_given("I or J", I, (count, m, m))
    draws_integrals = I is None and method is not None
    if generator is None and (dW is None or draws_integrals):
        generator = np.random.default_rng()
    if dW is None:
        dW = deltaW(count, m, problem.mean_step, generator)
    if draws_integrals:
        _, I = method(dW, problem.mean_step, generator=generator)
    return dW, I


def _explicit(step: Any, problem: Problem, dW: Any, I: Any) -> Any:
    f, G, y0, tspan, m = problem
    y = np.empty((len(tspan), len(y0)), y0.dtype)
    y[0], h = y0, problem.mean_step
    if not (m or callable(G)):
        G = lambda y, t: np.empty((len(y), 0))  # noqa: E731
    for n in range(compiled.run(step, problem, y, dW, I), len(y) - 1):
        t, t1 = tspan[n], tspan[n + 1]
        if I is None:
            y[n + 1] = step(f, G, y[n], t, t1, h, dW[n], None)
        else:
            y[n + 1] = step(f, G, y[n], t, t1, t1 - t, dW[n], I[n])
    return y


def _by_scheme(problem: Problem, calculus: str, generator: Any, **method: Any) -> Any:
    f, G, y0, tspan, _ = problem
    if method["scheme"] is None:
        raise SDEValueError('`integrals` and `q` need a `scheme`, such as "auto" or "taylor-1.5".')

    if not (generator is None or isinstance(generator, np.random.Generator)):
        generator = int.from_bytes(deltaW(1, 2, 1.0, generator).tobytes(), "little")
    sde = SDE(lambda y, t: f(y, t), lambda y, t: steps.matrix(G, y, t), calculus=calculus)
    path = solve(sde, y0, tspan, seed=generator, **method).y.values[0]
    return path.astype(y0.dtype, copy=False)
