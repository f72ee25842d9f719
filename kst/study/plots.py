"""Pictures of results, through the accessor ``ds.kst``."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from kst import defaults
from kst.errors import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARKERS = "osD^v<>PX*"
CHOOSE_A_POINT = "Choose one point of the sweep first: ds.isel({{{!r}: 0}})."


@xr.register_dataset_accessor("kst")  # type: ignore[no-untyped-call]
class Plots:
    """Each method draws on `ax`, or on a new figure, and returns the axes."""

    def __init__(self, dataset: xr.Dataset):
        self._data = dataset

    def paths(self, state: Hashable = None, *, count: int = 10, ax: Axes | None = None) -> Axes:
        """Draw the first `count` paths of a result of `solve`, for one state or all."""
        ax = self._axes(ax, "y", "solve")
        for k, (label, y) in enumerate(self._states(state, ax)):
            lines = ax.plot(y.time, y[:count].T, color=f"C{k}", alpha=0.6, linewidth=0.9)
            lines[0].set_label(label)
        self._mark_bounds(state, ax)
        self._mark_events(state, count, ax)
        return _with_legend(ax)

    def fan(
        self,
        state: Hashable = None,
        *,
        levels: Sequence[float] = (0.5, 0.9),
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the median over paths, and the central bands that hold these shares of them."""
        ax = self._axes(ax, "y", "solve")
        for k, (label, y) in enumerate(self._states(state, ax)):
            for level in levels:
                band = np.nanquantile(y, [0.5 - level / 2, 0.5 + level / 2], axis=0)
                ax.fill_between(y.time, *band, color=f"C{k}", alpha=0.2, linewidth=0)
            ax.plot(y.time, np.nanmedian(y, axis=0), color=f"C{k}", label=label)
        ax.set_title(f"Median, and {', '.join(f'{level:.0%}' for level in levels)} of the paths")
        self._mark_bounds(state, ax)
        return _with_legend(ax)

    def fit(self, *, ax: Axes | None = None) -> Axes:
        """Draw a result of `calibrate`: the fitted values as lines, and the target as dots.

        They are drawn along the longest of the dimensions, with a curve for each of the rest.
        """
        ax, data = self._axes(ax, "residual", "calibrate"), self._data.isel(time=slice(1, None))
        along = max(data.value.dims, key=lambda dim: (data.sizes[dim], dim == "time"))
        value, target = (x.transpose(..., along) for x in (data.value, data.value - data.residual))
        for k, place in enumerate(np.ndindex(value.shape[:-1])):
            label = ", ".join(f"{dim} = {value[place][dim].item()}" for dim in value.dims[:-1])
            ax.plot(value[along], value[place].real, color=f"C{k}", label=_plain(label))
            ax.plot(value[along], target[place].real, "o", color=f"C{k}", markersize=4)
        ax.set(xlabel=_plain(str(along)), ylabel="value")
        return _with_legend(ax)

    def filtered(self, state: Hashable = None, *, ax: Axes | None = None) -> Axes:
        """Draw a result of `likelihood`: the state's mean within two deviations, over the data."""
        ax, data = self._axes(ax, "effective_paths", "likelihood"), self._data
        ax.plot(data.time, data["data"].values.reshape(data.time.size, -1).real, ".", color="0.5")
        sides = [data["mean"] + side * data.deviation for side in (-2, 0, 2)]
        as_paths = Plots(xr.Dataset({"y": xr.concat(sides, "path")}))
        for k, (label, (low, mean, high)) in enumerate(as_paths._states(state, ax)):
            ax.plot(data.time, mean, color=f"C{k}", label=label)
            ax.fill_between(data.time, low, high, color=f"C{k}", alpha=0.25, linewidth=0)
        return _with_legend(ax)

    def band(self, variable: str = "value", *, ax: Axes | None = None) -> Axes:
        """Draw a result of `expect`, in a band of two standard errors and the bias, if known.

        `variable` may also be a derivative. A sweep is drawn along its last dimension, at the end.
        """
        error = "standard_error" if variable == "value" else f"{variable}_standard_error"
        ax, data = self._axes(ax, error, "expect"), self._data
        bias = data.get("bias" if variable == "value" else f"{variable}_bias", 0)
        value, width = data[variable].real, 2 * data[error] + bias
        along = value.dims[max(value.dims.index("time") - 1, 0)] if "time" in value.dims else None
        if along != "time":
            value, width = (x.isel(time=-1, missing_dims="ignore") for x in (value, width))
        if not value.dims:
            raise ValueError("There is only one number to draw. Keep the times, or a sweep.")
        along = along or value.dims[0]
        others = [dim for dim in value.dims if dim != along]
        for place in np.ndindex(*(value.sizes[dim] for dim in others)):
            line, half = (x.isel(dict(zip(others, place, strict=True))) for x in (value, width))
            label = ", ".join(f"{dim} = {line[dim].item()}" for dim in others)
            [drawn] = ax.plot(line[along], line, label=_plain(label))
            edges = line - half, line + half
            ax.fill_between(line[along], *edges, color=drawn.get_color(), alpha=0.25, linewidth=0)
        ax.set(xlabel=_plain(str(along)), ylabel=_plain(variable))
        return _with_legend(ax)

    def raster(self, event: str | None = None, *, path: int = 0, ax: Axes | None = None) -> Axes:
        """Draw an event's kept firing times: a row for each path, or each unit of one `path`."""
        names = self._events()
        if event not in names and (event is not None or len(names) != 1):
            raise ValueError(f"Name an event that has `keep`. This result has {names}.")
        event = event or names[0]
        times = self._data[f"{event}_time"]
        rows_are = "unit" if f"{event}_unit" in times.dims else "path"
        if rows_are == "unit":
            times = times.isel(path=path, missing_dims="ignore")
        if times.ndim > 2:
            raise ValueError(CHOOSE_A_POINT.format(times.dims[0]))
        ax = self._axes(ax, f"{event}_time", "solve")
        values = np.atleast_2d(times.values)
        rows, _ = np.nonzero(is_kept := np.isfinite(values))
        height = np.clip(300 / len(values), 1, 8)
        ax.plot(values[is_kept], rows, "|", color="C0", markersize=height)
        span = self._data.time.values[[0, -1]]
        ax.set(xlabel="time", ylabel=rows_are, title=_plain(event), xlim=span)
        return ax

    def _events(self) -> list[str]:
        dims = map(str, self._data.dims)
        return [dim.removesuffix("_firing") for dim in dims if dim.endswith("_firing")]

    def _mark_bounds(self, state: Hashable, ax: Axes) -> None:
        """Those that the picture comes near."""
        walls = np.array(json.loads(self._data.attrs.get("bounds", "[[], []]")), dtype=float)
        if state is not None and walls.shape[1] == self._data.sizes.get("state"):
            walls = walls[:, self._data.indexes["state"].get_loc(state)]
        bottom, top = ax.get_ylim()
        for wall in np.unique(walls[(bottom <= walls) & (walls <= top)]):
            ax.axhline(wall, color="0.4", linestyle="--", linewidth=0.8)

    def _mark_events(self, state: Hashable, count: int, ax: Axes) -> None:
        for event in self._events():
            if "state" in getattr(self._data.get(f"{event}_y"), "dims", ()):
                kept = self._data.isel(path=slice(count), missing_dims="ignore")
                y = kept[f"{event}_y"] if state is None else kept[f"{event}_y"].sel(state=[state])
                y, times = xr.broadcast(y.real, kept[f"{event}_time"])
                ax.plot(np.ravel(times), np.ravel(y), "k.", markersize=3, label=_plain(event))

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """Draw error against step for `convergence` or `compare`, with guides to the slopes."""
        ax, data = self._axes(ax, "error", "convergence or compare"), self._data
        self._curves(ax, "dt")
        finite = data.error.where(np.isfinite(data.error) & (data.error > 0))
        dt, top = np.array([data["dt"].max(), data["dt"].min()]), float(finite.max())
        claimed = data.attrs.get("claimed_order")
        for order in sorted({0.5, 1.0, claimed} if claimed else {0.5, 1.0, 1.5, 2.0, 2.5}):
            guide = 1.5 * top * (dt / dt[0]) ** order
            ax.plot(dt, guide, ":", color="0.5", linewidth=0.9)
            ax.annotate(f" slope {order}", (dt[1], guide[1]), color="0.4", size="small", va="top")
        ax.set_xticks(data["dt"], [f"{x:.2g}" for x in data["dt"].values])
        ax.set_xlabel("step dt")
        return ax

    def work_precision(self, *, ax: Axes | None = None) -> Axes:
        """Draw error against time for a result of `compare`. Lower left is better."""
        ax = self._axes(ax, "seconds", "compare")
        self._curves(ax, "seconds")
        ax.set_xlabel("seconds per path")
        return ax

    def _axes(self, ax: Axes | None, variable: str, maker: str) -> Axes:
        if variable not in self._data:
            raise ValueError(f"This plot needs a result of {maker}, which has `{variable}`.")
        if ax is not None:
            return ax
        return optional("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]

    def _states(self, state: Hashable, ax: Axes) -> Iterator[tuple[str, xr.DataArray]]:
        y = self._data.y if state is None else self._data.y.sel(state=[state])
        if axes := [dim for dim in y.dims[y.dims.index("time") + 1 :] if dim != "state"]:
            places = np.ndindex(*(y.sizes[axis] for axis in axes))  # in a state that is an array
            flat = y.stack(state=axes).drop_vars(["state", *axes])
            y = flat.assign_coords(state=[f"y{list(place)}" for place in places])
        if extra := [dim for dim in y.dims if dim not in ("path", "time", "state")]:
            raise ValueError(CHOOSE_A_POINT.format(extra[0]))
        y = y.expand_dims([dim for dim in ("path", "state") if dim not in y.dims])
        names = [name if isinstance(name, str) else f"y[{name}]" for name in y.state.values]
        ax.set(xlabel="time", ylabel=_plain(names[0]) if len(names) == 1 else "state")
        for name, one in zip(names, y.transpose("state", "path", "time"), strict=True):
            if np.iscomplexobj(one):
                yield from [(_plain(f"Re {name}"), one.real), (_plain(f"Im {name}"), one.imag)]
            else:
                yield _plain(name), one

    def _curves(self, ax: Axes, x: str) -> None:
        data = self._data
        if "scheme" in data.coords:
            data = data if "scheme" in data.dims else data.expand_dims("scheme")
            rows = [(name, data.isel(scheme=k)) for k, name in enumerate(data.scheme.values)]
        else:
            rows = [(f"{data.scheme}: order {float(data.order):.2f}", data)]
        for k, (name, row) in enumerate(rows):
            bars = np.abs([row.error - row.error_low, row.error_high - row.error])
            ax.errorbar(
                row[x], row.error, bars, label=_plain(name), color=f"C{k}", elinewidth=0.7,
                linestyle="--" if name.startswith(defaults.PEER_PREFIX) else "-",
                marker=MARKERS[k % len(MARKERS)], markersize=5,
            )  # fmt: skip
        if (data.error < 10 * data.reference_error).any():
            ax.axhline(
                data.reference_error, color="0.6", linewidth=0.8, label="reference's own error"
            )
        ax.set(xscale="log", yscale="log", ylabel=f"root-mean-square error at t = {data.time:g}")
        ax.tick_params("x", which="minor", labelbottom=False)
        ax.grid(alpha=0.25)
        if len(rows) > 4:  # beside the curves
            ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        else:
            ax.legend(fontsize="small", frameon=False)


def _plain(text: str) -> str:
    """Matplotlib reads `$` as mathematics, and hides labels that begin with `_`."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def _with_legend(ax: Axes) -> Axes:
    if 1 < len(ax.get_legend_handles_labels()[1]) <= 12:
        ax.legend()
    return ax
