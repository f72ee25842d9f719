"""The walls that a state may not pass."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kst.engine.ir.operations import Shape
from kst.types import Array, Reals

Side = float | Reals | None
Pair = tuple[Side, Side]
UserBounds = Pair | Mapping[Hashable, Pair]


class Box(NamedTuple):
    """Flat, with an infinite bound where there is none."""

    low: Reals
    high: Reals

    def clip(self, y: Array, shape: Shape | None = None) -> Array:
        """Of a flat state, or one that has this shape and perhaps an axis of paths."""
        low, high = self
        if shape is not None:
            low, high = (x.reshape(shape + (1,) * (y.ndim - len(shape)))[()] for x in self)
        return np.minimum(np.maximum(y, low), high)

    def check_start(self, y0: Array, names: Sequence[Hashable] | None) -> None:
        is_outside = (y0 < self.low) | (y0 > self.high)
        if is_outside.any():
            *_, k = place = tuple(np.argwhere(is_outside)[0])
            raise ValueError(
                f"y0 is out of bounds: the state {names[k] if names else int(k)!r} starts at "
                f"{y0[place]}, outside [{self.low[k]}, {self.high[k]}]."
            )


def checked_bounds(bounds: UserBounds) -> UserBounds:
    """A copy. What depends on the states is checked by `box_of`."""
    if isinstance(bounds, Mapping):
        return {name: _checked_pair(pair) for name, pair in bounds.items()}
    return _checked_pair(bounds)


def _checked_pair(pair: object) -> Pair:
    is_pair = isinstance(pair, tuple | list) or (isinstance(pair, np.ndarray) and pair.ndim == 1)
    sides = list(pair) if is_pair else []  # type: ignore[call-overload]
    if len(sides) != 2 or any(isinstance(side, tuple | list) for side in sides):
        raise ValueError(
            "bounds must be (low, high), each a number, a NumPy array or None, or a mapping from "
            f"states to such pairs. A sequence of pairs would be ambiguous. Got {pair!r:.200}."
        )
    try:
        low, high = (
            np.array(none if side is None else side).astype(float, casting="same_kind")
            for side, none in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except TypeError:
        raise TypeError(f"bounds must be real numbers or None; got {pair!r:.200}.") from None
    if not np.all(low <= high):
        raise ValueError(
            f"A bound's low must be a number no greater than its high; got {pair!r:.200}."
        )
    return low, high


def box_of(bounds: UserBounds, shape: Shape, names: Sequence[Hashable] | None) -> Box:
    size = int(np.prod(shape))
    box = Box(np.full(size, -np.inf), np.full(size, np.inf))
    if not isinstance(bounds, Mapping):
        for own, side in zip(box, bounds, strict=True):
            _fill(own.reshape(shape), side)
        return box
    known: Sequence[Hashable] = names or range(size if len(shape) == 1 else 0)
    for name, pair in bounds.items():
        if name not in known:
            listed = f"The states are {list(names)}." if names else "Name the states in `states`."
            raise ValueError(f"`bounds` has the unknown state {name!r}. {listed}")
        for own, side in zip(box, pair, strict=True):
            _fill(own[known.index(name), ...], side)
    return box


def _fill(target: Reals, side: Side) -> None:
    try:
        target[...] = side
    except ValueError:
        raise ValueError(
            f"A bound of shape {np.asarray(side).shape} does not fit {target.shape}."
        ) from None
