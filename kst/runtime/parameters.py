"""New values for the parameters of a run that is under way."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from kst.model.code import OUR_OWN
from kst.model.ensemble.ensemble import Ensemble
from kst.model.ensemble.start import InitialState, flattened_start, labelled_start
from kst.model.model import Model
from kst.model.sde import check_known
from kst.runtime.job import Job
from kst.types import Array, Parameters


def with_values(job: Job, inputs: Mapping[str, Array]) -> Job:
    """Of parameters that are inputs of its programs already, so that nothing is traced."""
    olds = job.model.start.params
    values = {k: x.astype(int if isinstance(olds[k], int) else x.dtype) for k, x in inputs.items()}
    swept = {name: x for name, x in values.items() if name in job.ensemble.swept}
    plain = {name: x if x.ndim else x.item() for name, x in values.items() if name not in swept}
    ensemble, model = job.ensemble.with_params(plain, swept), copy(job.model)
    model.start, model.splits = model.start._replace(params=ensemble.row(0)[1]), {}
    return replace(job, model=model, ensemble=ensemble)


def traced_with(job: Job, params: Parameters) -> Job:
    """With any values. Those that can be inputs of its programs become so."""
    old = job.model
    check_known(params, [name for name in old.start.params if name not in OUR_OWN])
    values = {name: _arranged(name, value, job) for name, value in params.items()}
    swept = {name: cast(Array, x) for name, (x, is_swept) in values.items() if is_swept}
    plain = {name: x for name, (x, is_swept) in values.items() if not is_swept}
    firsts = job.ensemble.with_params(plain, swept).row(0)[1]
    inputs = {x for x in params if _is_real_or_complex(firsts[x])} - {*old.correlation_names}
    others, inputs = old.start.inputs - params.keys(), set() if old.obstacle else inputs
    changed = job.with_params(plain, swept, others | inputs)
    if changed.model.obstacle and inputs:  # such as a number of terms
        changed = job.with_params(plain, swept, others)
    if _sizes(changed.model) != _sizes(old):
        raise ValueError(
            f"The new values of {list(params)} change the shape or the type of what a function "
            "returns. That needs a new Stepper."
        )
    return changed


def _sizes(model: Model) -> list[object]:
    others = (x for role, x in model.functions.items() if role not in ("drift", "diffusion"))
    return [model.m, model.is_complex, *(x.result.shape for x in others)]


def _is_real_or_complex(value: object) -> bool:
    """An array of integers is mostly one of indices, and so structure."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fc" and value.size > 0
    return isinstance(value, int | float | complex | np.number) and not isinstance(value, bool)


def _arranged(name: str, value: object, job: Job) -> tuple[object, bool]:
    """The value, and whether it differs between rows. It then has an axis for each dimension."""
    ensemble, old = job.ensemble, job.model.start.params[name]
    if not isinstance(old, np.ndarray | np.number | int | float | complex):
        return value, False
    if isinstance(value, xr.DataArray):
        value = _by_dimensions(name, value, ensemble)
    array = np.array(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"The parameter {name!r} must be numbers, not {value!r:.100}.")
    if np.asarray(old).dtype.kind in "fc" or array.dtype.kind in "fc":
        array = array.astype(np.result_type(array, old, float))
    leading = array.shape[: max(array.ndim - np.ndim(old), 0)]
    if not leading:
        return (array if array.ndim else array.item()), False
    fits = all(a in (1, b) for a, b in zip(leading[::-1], ensemble.shape[::-1], strict=False))
    if not fits or len(leading) > len(ensemble.shape):
        raise ValueError(
            f"The parameter {name!r} has the shape {np.shape(old)}, so with a value for each path "
            f"it needs {ensemble.shape + np.shape(old)}; got {array.shape}."
        )
    return array[(None,) * (len(ensemble.shape) - len(leading))], True


def aligned_states(given: InitialState, job: Job) -> Array:
    """Labelled states, with the axes of the ensemble and then the state's own."""
    ensemble, sizes = job.ensemble, job.model.sde.shape
    flat = flattened_start(given, sizes) if sizes else given
    labelled = xr.DataArray(labelled_start(flat, ensemble.states)[0])
    states = [labelled.isel(state=k, drop=True) for k in range(labelled.sizes["state"])]
    values = np.stack([_by_dimensions("y", x, ensemble) for x in states], axis=-1)
    if len(states) != job.model.n:
        raise ValueError(f"y must have {job.model.n} states; got {len(states)}.")
    return np.broadcast_to(values, (*ensemble.shape, len(states))).reshape(
        ensemble.shape + job.model.shape
    )


def _by_dimensions(name: str, value: xr.DataArray, ensemble: Ensemble) -> Array:
    for dim in value.dims:
        labels = ensemble.coords.get(dim)
        differs = (
            labels is not None and dim in value.coords and not np.array_equal(value[dim], labels)
        )
        if dim not in ensemble.dims or differs:
            raise ValueError(
                f"A DataArray for {name!r} must lie along {ensemble.dims}, with their labels, but "
                f"its {dim!r} does not. For an axis of the parameter's own, pass `.values`."
            )
    missing = [dim for dim in ensemble.dims if dim not in value.dims]
    return value.expand_dims(missing).transpose(*ensemble.dims).values
