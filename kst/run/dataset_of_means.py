"""Label the result of `expect`."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from kst.means.derivatives import START
from kst.means.question import Answer, Question
from kst.means.tally import Estimate
from kst.run.dataset import coordinates, labels, storable
from kst.types import Array

BY_START = f"{START}_state"


def _value_sizes(question: Question) -> dict[Hashable, int]:
    if question.of is None:
        return dict(question.job.ensemble.state_sizes or {"state": question.job.model.n})
    return {f"value_dim_{k}": size for k, size in enumerate(question.run.value.layout.shape)}


def check_names(question: Question, wrt: list[str]) -> None:
    ensemble = question.job.ensemble
    own = ["value", "standard_error", "bias", BY_START, *_value_sizes(question)]
    own += [f"d_{name}{suffix}" for name in wrt for suffix in ("", "_standard_error")]
    every = [*own, *{*ensemble.dims[:-1], *ensemble.coords} - {*(ensemble.state_sizes or ())}]
    if clashes := [name for name in own if every.count(name) > 1]:
        raise ValueError(f"The result would have two things named {clashes[0]!r}. Rename yours.")


def to_dataset(
    question: Question,
    answer: Answer,
    derivatives: Mapping[str, Estimate],
    attrs: Mapping[str, object],
) -> xr.Dataset:
    ensemble, times = question.job.ensemble, question.job.grid.times
    sweep = dict(zip(ensemble.dims[:-1], ensemble.shape[:-1], strict=True))
    own = _value_sizes(question)

    def labelled(cells: Array) -> xr.Variable:
        """From (times, entries, points), and perhaps the states of the start."""
        by_start: dict[Hashable, int] = {BY_START: cells.shape[3]} if cells.ndim > 3 else {}
        sizes = {**sweep, "time": len(times), **own, **by_start}
        data = np.moveaxis(cells, 2, 0).reshape(tuple(sizes.values()))
        return xr.Variable(tuple(sizes), data, fastpath=True)

    arrays = {"value": answer.estimate.value, "standard_error": answer.estimate.error}
    if answer.bias is not None:
        arrays["bias"] = answer.bias
    for name, (value, error) in derivatives.items():
        arrays |= {f"d_{name}": value, f"d_{name}_standard_error": error}

    sizes = own | ({BY_START: question.job.model.n} if START in derivatives else {})
    axes: dict[Hashable, NDArray[np.generic]] = {
        "time": times.copy(),
        **{dim: np.arange(size) for dim, size in sizes.items()},
    }
    if ensemble.states:
        axes |= dict.fromkeys(axes.keys() & {"state", BY_START}, labels(ensemble.states))
    variables = {name: labelled(array) for name, array in arrays.items()}
    dataset = xr.Dataset(variables, coordinates(axes), storable(attrs))
    kept = {name: x for name, x in ensemble.coords.items() if {*x.dims} <= {*dataset.dims}}
    return dataset.assign_coords(kept) if kept else dataset
