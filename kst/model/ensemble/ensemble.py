"""The paths of a run: where each starts and which parameters it has, over the points of a sweep."""

from collections.abc import Callable, Hashable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from math import prod
from numbers import Number
from typing import Self

import numpy as np
import xarray as xr

from kst.model.bounds import Box
from kst.model.code import MIXING
from kst.model.ensemble.parameters import element, mixings
from kst.model.ensemble.random_start import RandomStart
from kst.model.ensemble.start import Labels, labels
from kst.model.function import Start
from kst.model.sde import SDE
from kst.types import Array, Axes, Integers, Parameters, Reals


@dataclass(frozen=True)
class Ensemble:
    """`y0` and the `swept` arrays have an axis for each of `dims`, of length 1 where constant.

    After those come the axes of the state, or of a parameter that is an array. `ends` has the same
    first axes. It is the time at which a path stopped in an earlier run, infinite if the path goes
    on, and NaN if it failed.
    """

    dims: tuple[Hashable, ...]  # those of the sweep, then "path"
    shape: tuple[int, ...]
    coords: Mapping[Hashable, xr.Variable]
    y0: Array
    is_scalar: bool
    states: Labels
    params: Parameters
    swept: Mapping[str, Array]
    state_sizes: Mapping[Hashable, int] | None = None  # of a state that is an array
    first_path: int = 0
    box: Box | None = None
    random_start: RandomStart | None = None  # `y0` is then only an example
    numbers: Integers | None = None  # of the path in each row, if they are not simply counted
    ends: Reals | None = None  # unless all paths go on

    def __len__(self) -> int:
        return prod(self.shape)

    @property
    def varies_by_path(self) -> bool:
        """Whether the start or a parameter has a value for each."""
        return any(x.shape[len(self.dims) - 1] > 1 for x in (self.y0, *self.swept.values()))

    @property
    def identity(self) -> object:
        """A parameter that is no number acts only through the traces of those who take it."""
        numbers = {k: x for k, x in self.params.items() if isinstance(x, Number | np.ndarray)}
        return vars(self) | {"params": numbers}

    @property
    def state_axes(self) -> Axes:
        if self.states:
            return {"state": labels(self.states)}
        sizes = self.state_sizes or {"state": self.y0.shape[-1]}
        return {dim: np.arange(size) for dim, size in sizes.items()}

    def start(self, times: Reals) -> Start:
        y, params, _ = self.row(0)
        if self.ends is not None:  # The functions need not hold where a path has stopped.
            y = self.row(self.row_at(self.ends.shape, np.isinf(self.ends).argmax()))[0]
        return Start(
            y.copy(), self.is_scalar, times[0], times[-1], params, frozenset(self.swept), self.box
        )

    def path_of(self, row: int) -> int:
        if self.numbers is not None:
            return int(self.numbers[row])
        return row % self.shape[-1] + self.first_path

    def digest(self, name: str) -> Array:
        """A swept parameter with one number for each value, even if those are arrays."""
        values = self.swept[name]
        flat = values.reshape(*values.shape[: len(self.shape)], -1)
        return flat @ (1 + np.sin(np.arange(flat.shape[-1])) ** 2)

    def row_at(self, shape: tuple[int, ...], place: int | np.integer) -> int:
        """The row of one element, by its flat index, of a swept array with this shape."""
        return int(np.ravel_multi_index(np.unravel_index(place, shape), self.shape))

    def row(self, row: int) -> tuple[Array, Parameters, int]:
        """The start, all the parameters and the path number of one row."""
        if not (self.swept or self.random_start) and self.y0.size == self.y0.shape[-1]:
            return self.y0.reshape(-1), self.params, self.path_of(row)
        starts, swept, paths = self.rows(range(row, row + 1))
        params = {**self.params, **{name: element(values) for name, values in swept.items()}}
        return starts[0], params, int(paths[0])

    def rows(self, rows: range) -> tuple[Array, dict[str, Array], Integers]:
        """The starts, the swept parameters and the path numbers of some rows."""
        numbers = np.arange(rows.start, rows.stop)
        if rows.stop <= self.shape[-1]:  # all of the first point, which needs no division
            places = (*np.zeros((len(self.shape) - 1, 1), np.int64), numbers)
        else:
            places = np.unravel_index(numbers, self.shape)

        def pick(array: Array) -> Array:
            index = tuple(
                p if size > 1 else 0 for p, size in zip(places, array.shape, strict=False)
            )
            return np.broadcast_to(array[index], (len(rows), *array.shape[len(places) :]))

        swept = {name: pick(values) for name, values in self.swept.items()}
        paths = places[-1] + self.first_path
        if self.numbers is not None:
            paths = self.numbers[rows.start : rows.stop]
        if not self.random_start:
            return pick(self.y0), swept, paths
        starts = self.random_start.of(paths, swept)
        if self.box:
            self.box.check_start(starts, None)
        return starts, swept, paths

    def ends_of(self, rows: range) -> Reals | None:
        if self.ends is None:
            return None
        return np.broadcast_to(self.ends, self.shape).flat[rows.start : rows.stop]

    def _with_each(self, change: Callable[[Array], Array]) -> Self:
        """Of the arrays that have an axis for each dimension."""
        swept = {name: change(values) for name, values in self.swept.items()}
        ends = None if self.ends is None else change(self.ends).real
        return replace(self, y0=change(self.y0), swept=swept, ends=ends)

    def with_params(self, plain: Parameters, swept: Mapping[str, Array]) -> Self:
        return replace(
            self,
            params={k: x for k, x in {**self.params, **plain}.items() if k not in swept},
            swept={k: x for k, x in {**self.swept, **swept}.items() if k not in plain},
        )

    def with_mixing(self, sde: SDE) -> Self:
        """Of the noises, if that follows from its parameters."""
        if not callable(sde.correlation):
            return self
        mixing = mixings(sde, sde.correlation, self.params, self.swept, len(self.dims))
        found = {MIXING: mixing}
        return self.with_params({}, found) if mixing.ndim > 2 else self.with_params(found, {})

    def with_start_redrawn(self) -> Self:
        """If that follows from its parameters."""
        if not ((drawn := self.random_start) and drawn.names):
            return self
        firsts = {k: element(x[(0,) * (len(self.dims) - 1)]) for k, x in self.swept.items()}
        return replace(
            self, random_start=RandomStart(drawn.function, drawn.key, self.params, firsts)
        )

    def block(self, bounds: list[tuple[int, int]]) -> Self:
        def cut(array: Array) -> Array:
            ranges = zip(bounds, array.shape, strict=False)
            return array[tuple(slice(*ends) if size > 1 else slice(None) for ends, size in ranges)]

        shape = tuple(stop - start for start, stop in bounds)
        return replace(self._with_each(cut), shape=shape, first_path=bounds[-1][0])

    def of_paths(self, paths: Integers) -> Self:
        """Those, at each point of the sweep."""
        axis = len(self.dims) - 1

        def picked(array: Array) -> Array:
            return array.take(paths, axis) if array.shape[axis] > 1 else array

        numbers = self.rows(range(len(self)))[2].reshape(self.shape)[..., paths].ravel()
        shape = *self.shape[:-1], len(paths)
        return replace(self._with_each(picked), shape=shape, numbers=numbers)

    def flattened(self) -> Self:
        """With the points of a sweep along one dimension."""
        points = self.shape[:-1]

        def flat(array: Array) -> Array:
            rest = array.shape[len(points) :]
            return np.broadcast_to(array, points + rest).reshape(prod(points), *rest)

        shape = prod(points), self.shape[-1]
        return replace(self._with_each(flat), dims=("point", "path"), shape=shape)

    def _all_running(self) -> Self:
        """For a flat one. Paths that go on take the places of those that have ended, if any do."""
        if self.ends is None:
            return self
        goes_on = np.isinf(self.ends)
        counts = np.maximum(goes_on.sum(axis=1, keepdims=True), 1)
        running_first = np.argsort(~goes_on, axis=1, kind="stable")
        points = np.arange(len(goes_on))[:, None]
        paths = running_first[points, np.arange(goes_on.shape[1]) % counts]

        def picked(array: Array) -> Array:
            return array[points, paths] if array.shape[1] == paths.shape[1] else array

        return replace(self._with_each(picked), ends=None)

    def points(self) -> Self:
        """With one path at each point of the sweep, whatever the paths and the seed.

        If the paths have starts or parameters of their own, a few of them become points too: the
        extreme ones, and some between. None has ended.
        """
        flat = self.flattened()._all_running()
        varied = [np.abs(flat.y0).sum(axis=-1), flat.y0.real.sum(axis=-1)]
        varied += map(flat.digest, flat.swept)
        varied = [x.real for x in varied if x.shape[1] > 1]
        extreme = [find(x) % x.shape[1] for x in varied for find in (np.argmin, np.argmax)]
        between = np.linspace(0, flat.shape[1] - 1, 5).astype(int) if varied else [0]
        paths = np.union1d(extreme, between).astype(int)

        def picked(array: Array) -> Array:
            return array.take(paths, axis=1, mode="clip").reshape(-1, 1, *array.shape[2:])

        if random_start := copy(self.random_start):
            random_start.key = 0
        return replace(
            flat._with_each(picked), shape=(flat.shape[0] * len(paths), 1), coords={},
            random_start=random_start, first_path=0,
        )  # fmt: skip

    def at(self, points: Integers, paths: int) -> Self:
        """Some of the `points`, each with so many paths."""
        return replace(self._with_each(lambda array: array[points]), shape=(len(points), paths))

    def spread(self, most: int) -> Integers:
        """Up to so many of the `points`, from the first to the last."""
        return np.unique(np.linspace(0, self.shape[0] - 1, most).round().astype(int))
