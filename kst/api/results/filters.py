"""Combine the repeats of a particle filter, and label the result."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from kst.api.results.dataset import storable
from kst.errors import warn
from kst.runtime.job import Job
from kst.tasks.filters.density import ROLE
from kst.tasks.filters.particle_filter import Filtered
from kst.types import Array, Flags, Reals

VARIABLES = (
    "log_likelihood standard_error log_likelihood_step mean deviation effective_paths data"
).split()
FEWEST_EFFECTIVE = 5  # paths


def to_dataset(
    job: Job, filters: Sequence[Filtered], data: Array, attrs: Mapping[str, object]
) -> xr.Dataset:
    """The filters are in the order of (points, repeats)."""
    ensemble, times = job.ensemble, job.grid.times
    sweep, points = ensemble.dims[:-1], ensemble.shape[:-1]
    each = Filtered(
        *(np.reshape(x, (*points, -1, *x[0].shape)) for x in zip(*filters, strict=True))
    )
    _advise(each, times, ensemble.shape[-1])
    axis, repeats = len(points), each.log_steps.shape[len(points)]

    # At each time, a repeat counts by the likelihood that it has given the data so far.
    so_far = np.nan_to_num(each.log_steps.cumsum(axis=-1), nan=-np.inf, neginf=-np.inf)
    with np.errstate(invalid="ignore"):
        total = np.logaddexp.reduce(so_far, axis) - np.log(repeats)
        ratios = np.exp(so_far - np.expand_dims(total, axis))
        log_steps = np.diff(total, prepend=0)

    def pooled(values: Array) -> Array:
        return np.where(ratios[..., None] == 0, 0, ratios[..., None] * values).mean(axis)

    mean = pooled(each.mean)
    variance = pooled(each.variance + np.abs(each.mean - np.expand_dims(mean, axis)) ** 2)
    state = ensemble.state_axes
    shape, over_time = (*points, len(times), *job.model.shape), (*sweep, "time")
    variables: dict[Hashable, tuple[tuple[Hashable, ...], Array]] = {
        "log_likelihood": (sweep, total[..., -1]),
        "log_likelihood_step": (over_time, log_steps),
        "mean": ((*over_time, *state), mean.reshape(shape)),
        "deviation": ((*over_time, *state), np.sqrt(variance).reshape(shape)),
        "effective_paths": (over_time, np.nan_to_num(each.effective_paths).mean(axis)),
        "data": (("time", *(f"data_dim_{k}" for k in range(data.ndim - 1))), data),
    }
    if repeats > 1:
        variables["standard_error"] = sweep, ratios[..., -1].std(axis, ddof=1) / np.sqrt(repeats)
    own = {name: x for name, x in ensemble.coords.items() if "path" not in x.dims}
    return xr.Dataset(variables, {"time": times.copy(), **state, **own}, storable(attrs))


def _advise(each: Filtered, times: Reals, paths: int) -> None:
    def first(flags: Flags) -> str:
        by_filter = flags.reshape(-1, len(times))
        some = f" in {by_filter.any(axis=1).sum()} of {len(by_filter)} filters, first"
        return f"{some * (len(by_filter) > 1)} at t={times[by_filter.any(axis=0).argmax()]:g}"

    if each.has_failures.any():
        warn(
            f"Paths failed{first(each.has_failures)}. They got no weight, which lowers the "
            "likelihood. Try a smaller `dt`, or keep the state in the functions' domain."
        )
    if each.has_nan.any():
        warn(
            f"`{ROLE}` was NaN for some paths{first(each.has_nan)}. They got no weight. Keep its "
            "arguments in their domain, or return -inf where the data are impossible."
        )
    cure = f"Take more paths, or widen `{ROLE}`, and look for an outlier or a wrong start."
    if (is_lost := each.log_steps == -np.inf).any():
        warn(f"No path can explain the data{first(is_lost)}, so the likelihood is zero. {cure}")
    elif (is_thin := each.effective_paths < min(FEWEST_EFFECTIVE, paths / 4)).any():
        fewest = np.nanmin(each.effective_paths)
        warn(
            f"The filter collapsed{first(is_thin)}: as few as {fewest:.1f} "
            f"of {paths:,} paths had any weight, so `log_likelihood` is likely too low. {cure}"
        )
