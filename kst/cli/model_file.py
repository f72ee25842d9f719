"""A model is a Python file that defines `drift`, `diffusion` and `y0`."""

import runpy
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.equation.sde import SDE
from kst.job.start import InitialState
from kst.run.rules import Observed
from kst.types import UserFunction

SDE_OPTIONS = (
    "calculus",
    "noise",
    "states",
    "shape",
    "correlation",
    "bounds",
    "project",
    "events",
    "vectorized",
)
DEFAULT_TIMES = np.linspace(0, 1, 101)


class ModelFile(NamedTuple):
    sde: SDE
    y0: InitialState
    times: ArrayLike = DEFAULT_TIMES
    dt: float | None = None
    stop: UserFunction | None = None
    exact: UserFunction | None = None
    observe: Observed | None = None
    of: UserFunction | None = None

    @property
    def sets_paths(self) -> bool:
        """Whether y0 or a parameter has a value for each path."""
        given = [self.y0, *self.sde.params.values()]
        if any(isinstance(x, xr.DataArray) and "path" in x.dims for x in given):
            return True
        is_labelled = isinstance(self.y0, xr.DataArray) and "dim_0" not in self.y0.dims
        return (
            not callable(self.y0)
            and np.ndim(self.y0) > len(self.sde.shape or [1])
            and not is_labelled
        )


def load(path: Path, settings: list[str]) -> ModelFile:
    """Run the file. `settings` are texts like "rate=2" or "rate=1,2,3", which override `params`."""
    if not path.is_file():
        raise ValueError(f"There is no model file {str(path)!r}.")
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so that it finds its modules
    names = runpy.run_path(str(path), run_name="kst_model")
    if missing := [name for name in ("drift", "diffusion", "y0") if name not in names]:
        raise ValueError(
            f"{path} must define drift, diffusion and y0, but lacks {', '.join(missing)}."
        )
    options = {key: names[key] for key in SDE_OPTIONS if key in names}
    params = {**names.get("params", {}), **dict(map(_setting, settings))}
    sde = SDE(names["drift"], names["diffusion"], params=params, **options)
    return ModelFile(sde, **{key: names[key] for key in ModelFile._fields[1:] if key in names})


def _setting(text: str) -> tuple[str, float | xr.DataArray]:
    name, _, values = text.rpartition("=")
    try:
        numbers = [
            int(x) if x.strip().lstrip("+-").isdecimal() else float(x) for x in values.split(",")
        ]
    except ValueError:
        name = ""
    if not name:
        raise ValueError(f"--param takes NAME=NUMBER, or NAME=A,B,C for a sweep; got {text!r}.")
    if len(numbers) == 1:
        return name, numbers[0]
    dim = name.replace("/", "_")  # netCDF and Zarr read a slash as a group
    return name, xr.DataArray(numbers, {dim: (dim, numbers, {"long_name": name})}, [dim])
