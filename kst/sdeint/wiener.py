"""Wiener increments and double integrals, drawn in the order in which sdeint draws them.

``I[n, i, j]`` has `i` as its inner integrator and `j` as its outer one.
"""

import numpy as np

from kst.sdeint.errors import BadAxes, BadValue, NotAnArray
from kst.types import Reals

__all__ = ["Ikpw", "Iwik", "Jkpw", "Jwik", "deltaW"]

Generator = np.random.Generator | np.random.RandomState
Random = Generator | None


def _random(generator: Random) -> Generator:
    if generator is None:
        return np.random.default_rng()
    if not (hasattr(generator, "normal") or hasattr(generator, "standard_normal")):
        raise NotAnArray(f"generator must be like np.random.default_rng(1), not {generator!r}.")
    return generator


def deltaW(N: int, m: int, h: float, generator: Random = None) -> Reals:
    """Return the increments of `m` Wiener processes over `N` steps of length `h`."""
    return _random(generator).normal(0.0, np.sqrt(h), (N, m))


def _increments(dW: Reals) -> Reals:
    if not hasattr(dW, "shape"):
        raise NotAnArray(f"dW must be an array of shape (N, m), not a {type(dW).__name__}.")
    if dW.ndim < 2 or dW.shape[2:] not in ((), (1,)) or not len(dW):
        error = BadAxes if dW.ndim < 2 else BadValue
        raise error(f"dW must have shape (N, m) or (N, m, 1), with N > 0; got {dW.shape}.")
    return np.asarray(dW).reshape(dW.shape[:2])


def _outer(a: Reals, b: Reals) -> Reals:
    return np.einsum("ni,nj->nij", a, b)


def _add_to_diagonal(matrices: Reals, value: float) -> Reals:
    matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1] += value
    return matrices


def _symmetric_part(w: Reals, h: float) -> Reals:
    return _add_to_diagonal(np.ascontiguousarray(0.5 * _outer(w, w)), -0.5 * h)


def _series(w: Reals, h: float, n: int, random: Generator) -> Reals:
    """The Lévy area from the first `n` Fourier terms of the Brownian bridge."""
    (N, m), slope, terms = w.shape, np.sqrt(2.0 / h) * w, max(n, 1)
    draws = [random.standard_normal((N, m, 1))[..., 0] for _ in range(2 * terms)]
    if m == 1:
        return np.zeros((N, 1, 1), np.result_type(slope, float)) * slope[..., None]
    X = np.array(draws[::2]) * (h / (2 * np.pi) / np.arange(1, terms + 1))[:, None, None]
    half = X.transpose(1, 2, 0) @ (np.array(draws[1::2]) + slope).transpose(1, 0, 2)
    return half - half.swapaxes(1, 2)


def Ikpw(dW: Reals, h: float, n: int = 5, generator: Random = None) -> tuple[Reals, Reals]:
    """Return the Lévy areas and the Itô double integrals, after Kloeden, Platen and Wright (1992).

    Both have shape ``(N, m, m)``. The series is cut after `n` terms, with no term for the rest.
    """
    w = _increments(dW)
    area = _series(w, h, n, _random(generator))
    return area, _symmetric_part(w, h) + area


def Iwik(dW: Reals, h: float, n: int = 5, generator: Random = None) -> tuple[Reals, Reals]:
    """Return the areas and the Itô double integrals, with Wiktorsson's (2001) term for the rest.

    The areas have shape ``(N, m (m - 1) / 2, 1)``, and as in sdeint enter the integrals negated.
    """
    w, random = _increments(dW), _random(generator)
    N, m = w.shape
    if m == 1:
        return np.zeros((N, 1, 1)), ((w * w - h) / 2)[..., None]
    area, (i, j) = _series(w, h, n, random), np.triu_indices(m, 1)
    gamma = np.zeros((N, m, m))
    gamma[:, i, j] = random.standard_normal((N, len(i), 1))[..., 0]
    gamma = gamma - gamma.swapaxes(1, 2)
    u, rho = np.einsum("nij,nj->ni", gamma, w), np.sqrt(1 + (np.abs(w) ** 2).sum(axis=1) / h)
    rest = np.pi**2 / 6 - sum(1 / k**2 for k in range(1, n + 1))
    tail = gamma + (_outer(u, w) - _outer(w, u)) / (h * (1 + rho))[:, None, None]
    area = area + h / (2 * np.pi) * np.sqrt(2 * rest) * tail
    return area[:, i, j, None], _symmetric_part(w, h) - area


def _stratonovich(area: Reals, I: Reals, h: float) -> tuple[Reals, Reals]:
    return area, _add_to_diagonal(I.astype(np.result_type(I, float), order="C", copy=False), h / 2)


def Jkpw(dW: Reals, h: float, n: int = 5, generator: Random = None) -> tuple[Reals, Reals]:
    """Return what `Ikpw` does, with Stratonovich double integrals."""
    return _stratonovich(*Ikpw(dW, h, n, generator), h)


def Jwik(dW: Reals, h: float, n: int = 5, generator: Random = None) -> tuple[Reals, Reals]:
    """Return what `Iwik` does, with Stratonovich double integrals."""
    return _stratonovich(*Iwik(dW, h, n, generator), h)
