"""Check the shape of what the drift and the diffusion return, and make it kst's own.

Inside kst a state is flat: the drift is ``(n,)``, and the diffusion ``(n, m)``, or ``(n,)`` if it
is diagonal, or just its entries if it is sparse. These functions take plain and traced arrays.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kst.engine.adapters.sparse import SparseMatrix, entries_on, is_sparse
from kst.engine.ir.operations import Shape
from kst.engine.tracing.pattern import Pattern
from kst.model.sde import SDE
from kst.types import Array


def conformer(role: str, sde: SDE, n: int, returns_state: bool) -> Callable[[Array], Array]:
    state = tuple(sde.shape.values()) if sde.shape else (n,)
    if role == "diffusion":
        return NoiseForm(state, sde.noise)
    return partial(like_the_state, role, state) if role == "drift" or returns_state else _as_it_is


class NoiseForm:
    """The first sparse matrix that it is shown fixes its `pattern`."""

    def __init__(self, state: Shape, noise: str):
        self.state, self.noise, n = state, noise, math.prod(state)
        self.pattern: Pattern | None = None
        if noise == "complex":
            self.pattern = Pattern.of((n, 2 * n), np.arange(2 * n) // 2, np.arange(2 * n))

    @property
    def is_sparse(self) -> bool:
        return self.noise == "general" and self.pattern is not None

    def __call__(self, result: Array) -> Array:
        if is_sparse(result) or isinstance(result, SparseMatrix):
            return self._entries(result)
        if self.is_sparse:
            raise ValueError("`diffusion` must return a sparse matrix always, or never.")
        if self.noise == "general":
            return _matrix(self.state, result)
        amplitudes = _diagonal(self.state, self.noise, result)
        return on_both_parts(amplitudes) if self.noise == "complex" else amplitudes

    def _entries(self, matrix: Array) -> Array:
        n = math.prod(self.state)
        if self.noise != "general" or len(matrix.shape) != 2 or matrix.shape[0] != n:
            raise ValueError(
                f'A sparse `diffusion` must have the shape ({n}, m), and noise="general"; got '
                f"{matrix.shape} and {self.noise!r}."
            )
        if self.pattern is None:
            self.pattern = (
                matrix.pattern if isinstance(matrix, SparseMatrix) else Pattern.of_all([matrix])
            )
        if (entries := entries_on(self.pattern, matrix)) is None:
            raise ValueError(
                "A sparse `diffusion` must keep its pattern, but it has gained an entry. Build it "
                "as csr_array((values, (rows, columns))), which keeps those that are zero."
            )
        return entries


def on_both_parts(amplitudes: Array) -> Array:
    """The entries of complex noise: each state has one noise along 1, and the next along i."""
    return np.stack([amplitudes + 0j, amplitudes * 1j], axis=1).reshape(-1, *amplitudes.shape[1:])


def _as_it_is(result: Array) -> Array:
    if is_sparse(result) or isinstance(result, SparseMatrix):
        raise ValueError("Only `diffusion` may return a sparse matrix. Call its `toarray`.")
    return result


def like_the_state(role: str, state: Shape, result: Array) -> Array:
    if _as_it_is(result).shape != state and (result.shape or state != (1,)):
        raise ValueError(f"`{role}` must return shape {state}, like y0; got {result.shape}.")
    return result if result.ndim == 1 else result.reshape(-1)


def _diagonal(state: Shape, noise: str, result: Array) -> Array:
    if result.shape != state:
        sizes = zip(result.shape[::-1], state[::-1], strict=False)
        if result.ndim > len(state) or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f'With noise="{noise}", `diffusion` must return shape {state}, or something that '
                f"broadcasts to it; got {result.shape}."
            )
        result = result + np.zeros(state)
    return result if result.ndim == 1 else result.reshape(-1)


def _matrix(state: Shape, result: Array) -> Array:
    shape = result.shape
    if 0 not in shape and (shape[:-1] == state or (state == (1,) and len(shape) < 2)):
        return result if len(shape) == 2 else result.reshape(math.prod(state), -1)
    sizes, hint = ", ".join(map(str, state)), ""
    if shape == state or not shape:
        hint = (
            ' That is ambiguous: pass noise="diagonal" if each state has its own noise, or '
            f"return a column of shape ({sizes}, 1) if they share one."
        )
    raise ValueError(
        f"`diffusion` must return shape ({sizes}, m), for m noises; got {shape}.{hint}"
    )
