"""Check the shape of what the drift and the diffusion return, and make it kst's own.

Inside kst a state is flat: the drift is ``(n,)``, and the diffusion ``(n, m)``, or ``(n,)`` if it
is diagonal. These functions take plain and traced arrays.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kst.engine.ir.operations import Shape
from kst.equation.sde import SDE
from kst.types import Array


def conformer(role: str, sde: SDE, n: int, returns_state: bool) -> Callable[[Array], Array]:
    state = tuple(sde.shape.values()) if sde.shape else (n,)
    if role == "diffusion":
        return partial(_diagonal if sde.noise == "diagonal" else _matrix, state)
    return partial(like_the_state, role, state) if role == "drift" or returns_state else _as_it_is


def _as_it_is(result: Array) -> Array:
    return result


def like_the_state(role: str, state: Shape, result: Array) -> Array:
    if result.shape != state and (result.shape or state != (1,)):
        hint = (
            " If it is written as (t, y), swap its arguments."
            if role == "drift" and not result.shape
            else ""
        )
        raise ValueError(f"`{role}` must return shape {state}, like y0; got {result.shape}.{hint}")
    return result if result.ndim == 1 else result.reshape(-1)


def _diagonal(state: Shape, result: Array) -> Array:
    if result.shape != state:
        sizes = zip(result.shape[::-1], state[::-1], strict=False)
        if result.ndim > len(state) or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f'With noise="diagonal", `diffusion` must return shape {state}, or something that '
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
