"""Label the result of `expect`."""

import json
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from kst.api.results.dataset import coordinates, storable
from kst.tasks.derivatives.find import Result
from kst.tasks.derivatives.inputs import START, Entry, Input
from kst.tasks.means.question import Answer, Question
from kst.types import Array, Axes

SUFFIXES = "", "_standard_error", "_bias"


def input_axes(question: Question, given: Input) -> Axes:
    """A parameter's own dimensions are those of the state, and so get its name in front."""
    ensemble, name = question.job.ensemble, given.name
    value = question.job.model.sde.params.get(name)
    dims: list[Hashable] = [f"dim_{k}" for k in range(len(given.shape))]
    if name == START or isinstance(value, xr.DataArray):
        own = ensemble.state_sizes if name != START and ensemble.state_sizes else ["state"]
        dims = [dim for dim in own if dim in getattr(value, "dims", ["state"])]
    known = {dim: x.values for dim, x in ensemble.coords.items()}
    known |= ensemble.state_axes if ensemble.states else {}
    each = zip(dims, given.shape, strict=True)
    return {f"{name}_{dim}": known.get(dim, np.arange(size)) for dim, size in each}


def _axes_of(entry: Entry, axes: Mapping[str, Axes]) -> Axes:
    second: Axes = {f"{dim}_2": x for name in entry[1:] for dim, x in axes[name].items()}
    return {**axes[entry[0]], **second}


def _variable_name(entry: Entry) -> str:
    return "_".join(["d", *entry])


def check_names(question: Question, variables: Sequence[str], dims: Sequence[Hashable]) -> None:
    ensemble = question.job.ensemble
    own = ["value", "standard_error", "bias", *question.axes, *variables, *{*dims}]
    every = [
        *own,
        *{"time", *ensemble.dims[:-1], *ensemble.coords} - {*(ensemble.state_sizes or ())},
    ]
    if clashes := [name for name in own if every.count(name) > 1]:
        raise ValueError(f"The result would have two things named {clashes[0]!r}. Rename yours.")


def check_derivatives(question: Question, wrt: Sequence[Entry], axes: Mapping[str, Axes]) -> None:
    variables = [_variable_name(entry) + suffix for entry in wrt for suffix in SUFFIXES]
    check_names(question, variables, [dim for entry in wrt for dim in _axes_of(entry, axes)])


def to_dataset(
    question: Question,
    answer: Answer,
    attrs: Mapping[str, object],
    derivatives: Mapping[Entry, Result] = {},
    by_input: Mapping[str, Axes] = {},
    **further_cells: Array,
) -> xr.Dataset:
    ensemble = question.job.ensemble
    sweep = dict(zip(ensemble.dims[:-1], ensemble.shape[:-1], strict=True))
    own: Axes = {"time": question.job.grid.times.copy(), **question.axes}

    def labelled(cells: Array, further: Axes) -> xr.Variable:
        """Their last axis is that of the points."""
        sizes = sweep | {dim: len(x) for dim, x in (own | further).items()}
        data = np.moveaxis(cells, -1, 0).reshape(tuple(sizes.values()))
        return xr.Variable(tuple(sizes), data, fastpath=True)

    arrays = {"value": answer.estimate.value, "standard_error": answer.estimate.error}
    if answer.bias is not None:
        arrays["bias"] = answer.bias
    arrays |= further_cells
    variables, axes = {name: labelled(array, {}) for name, array in arrays.items()}, dict(own)
    for entry, (found, _) in derivatives.items():
        axes |= (further := _axes_of(entry, by_input))
        for suffix, array in zip(SUFFIXES, (found.value, found.error, found.bias), strict=True):
            variables[_variable_name(entry) + suffix] = labelled(array, further)
    if methods := {_variable_name(entry): x.method for entry, x in derivatives.items()}:
        attrs = {**attrs, "derivatives": json.dumps(methods)}
    dataset = xr.Dataset(variables, coordinates(axes), storable(attrs))
    kept = {name: x for name, x in ensemble.coords.items() if {*x.dims} <= {*dataset.dims}}
    return dataset.assign_coords(kept) if kept else dataset
