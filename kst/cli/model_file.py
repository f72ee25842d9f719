"""A model is a Python file that defines `drift`, `diffusion` and `y0`."""

import runpy
import sys
from collections.abc import Mapping
from numbers import Number
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.errors import warn
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE
from kst.runtime.rules import Observed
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
RUN_OPTIONS = {*"scheme integrals q dt breaks paths seed rtol atol sampling wrt".split()}
EASILY_MISPLACED = "seed", "paths", "rtol", "atol", "scheme"  # but `q` may be a dividend yield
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
    options: Mapping[str, object] = {}  # of the run, from the file and the command line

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


def load(path: Path, settings: list[str], flags: Mapping[str, object]) -> ModelFile:
    """Run the file. `flags` override its `options`, and texts like "rate=1,2,3" its `params`."""
    if not path.is_file():
        raise ValueError(f"There is no model file {str(path)!r}.")
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so that it finds its modules
    names = runpy.run_path(str(path), run_name="kst_model")
    if missing := [name for name in ("drift", "diffusion", "y0") if name not in names]:
        raise ValueError(
            f"{path} must define drift, diffusion and y0, but lacks {', '.join(missing)}."
        )
    options = {key: names[key] for key in SDE_OPTIONS if key in names}
    if (
        isinstance(names.get("reflection"), str) and "bounds" in names
    ):  # a number is the model's own
        options["reflection"] = names["reflection"]
    params = {**names.get("params", {}), **dict(map(_setting, settings))}
    sde = SDE(names["drift"], names["diffusion"], params=params, **options)
    asked = {key: x for key, x in flags.items() if key in RUN_OPTIONS and x is not None}
    of_the_run = _options(path, names.get("options")) | asked
    for name in (x for x in EASILY_MISPLACED if x in names and x not in of_the_run):
        if isinstance(names[name], str | Number):
            warn(f"`{name}` in {path} is ignored. To use it, write options = dict({name}={name}).")
    given = {key: names[key] for key in ModelFile._fields[1:-1] if key in names}
    return ModelFile(sde, **given, options=of_the_run)


def _options(path: Path, given: object) -> dict[str, object]:
    """A file may have `options` of its own, such as a list of calls and puts."""
    if not isinstance(given, dict) or not given.keys() & RUN_OPTIONS:
        return {}
    foreign = [key for key in given if key not in RUN_OPTIONS]
    if foreign := foreign or ["q"] * isinstance(given.get("q"), float):
        warn(f"`options` in {path} is ignored, since its {foreign[0]!r} is no option of a run.")
        return {}
    return dict(given)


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
