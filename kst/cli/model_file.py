"""A model is a Python file that defines `drift`, `diffusion` and `y0`."""

import inspect
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.model.ensemble.start import InitialState
from kst.model.roles import arguments_of, checked_observed, roles_of
from kst.model.sde import SDE, mentioned
from kst.types import Parameters, UserFunction

SDE_OPTIONS = [*inspect.signature(SDE).parameters][2:]
# A file's own `q` is far more likely a dividend yield or a charge, so that goes only in `options`.
TOP_LEVEL = {
    *("dt", "breaks", "history", "stop", "observe", "paths", "seed", "rtol", "atol"),
    *("scheme", "integrals", "sampling", "wrt", "backend"),
}
RUN_OPTIONS = TOP_LEVEL | {"q"}
DEFAULT_TIMES = np.linspace(0, 1, 101)


class ModelFile(NamedTuple):
    sde: SDE
    y0: InitialState
    times: ArrayLike = DEFAULT_TIMES
    exact: UserFunction | None = None
    of: UserFunction | None = None
    options: Mapping[str, object] = {}  # of the run, from the file and the command line

    def options_for(self, call: UserFunction, paths: int | None) -> dict[str, Any]:
        """Those that it takes. `paths` is the default, for a model without values for each."""
        options = {"paths": None if self.sets_paths else paths, **self.options}
        taken = arguments_of([call])
        return {name: x for name, x in options.items() if name in taken}

    @property
    def sets_paths(self) -> bool:
        """Whether y0 or a parameter has a value for each path."""
        given = [self.y0, *self.sde.params.values()]
        if any(isinstance(x, xr.DataArray | xr.Dataset) and "path" in x.dims for x in given):
            return True
        if callable(self.y0) or isinstance(self.y0, xr.Dataset):
            return False
        is_labelled = isinstance(self.y0, xr.DataArray) and "dim_0" not in self.y0.dims
        return np.ndim(self.y0) > len(self.sde.shape or [1]) and not is_labelled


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
    changed = dict(map(_setting, settings))
    of_the_equation = {key: names[key] for key in SDE_OPTIONS if key in names}
    of_the_equation["params"] = {**names.get("params", {}), **changed}
    sde = SDE(names["drift"], names["diffusion"], **of_the_equation)
    options = {key: names[key] for key in TOP_LEVEL if key in names} | _options(path, names)
    options |= {key: x for key, x in flags.items() if key in RUN_OPTIONS and x is not None}
    _check_settings(changed, sde, names, options)
    given = {key: names[key] for key in ModelFile._fields[1:-1] if key in names}
    return ModelFile(sde, **given, options=options)


def _options(path: Path, names: Mapping[str, object]) -> dict[str, object]:
    given = names.get("options", {})
    if not isinstance(given, dict) or given.keys() - RUN_OPTIONS:
        raise ValueError(
            f"`options` in {path} must be a dict of the run's options: {sorted(RUN_OPTIONS)}. If "
            f"it is something of your own, rename it. It is {given!r:.100}."
        )
    return given


def _check_settings(
    changed: Parameters, sde: SDE, names: Mapping[str, object], options: Mapping[str, Any]
) -> None:
    roles = roles_of(sde, options.get("stop"), checked_observed(options.get("observe"), sde))
    functions = [names.get(key) for key in ("drift", "diffusion", "y0", "of", "exact")]
    functions += [sde.correlation, options.get("history"), *(x.function for x in roles.values())]
    taken = {name for f in functions if callable(f) for name in mentioned(f, changed, 0)}
    if unused := changed.keys() - taken - {*cast(Parameters, names.get("params", {}))}:
        raise ValueError(f"No function takes the parameter {min(unused)!r}. Check --param.")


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
