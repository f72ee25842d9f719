"""Write a result whole or not at all, and find out before the run whether that is possible."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import pandas as pd
import xarray as xr

from kst.errors import optional

WRITERS = {".nc": "netCDF4", ".zarr": "zarr"}


@contextmanager
def atomically(target: Path, overwrite: bool) -> Iterator[Path]:
    """Give a path beside `target`, and move what was written there into place at the end."""
    if os.path.lexists(target) and not overwrite:
        raise ValueError(f"{target} exists. Pass --force to replace it.")
    is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup"))
    if target.is_dir() and not is_store:
        raise ValueError(f"{target} is a folder, and not a Zarr store that --force would replace.")
    try:
        folder = tempfile.TemporaryDirectory(prefix=".kst-", dir=target.parent)
    except OSError as error:
        raise ValueError(f"Cannot write to {target}: {error.strerror}.") from None
    with folder:
        draft = Path(folder.name, target.name)
        yield draft
        if os.path.lexists(target) and not overwrite:
            kept = Path(tempfile.mkdtemp(prefix="kst-", dir=target.parent), target.name)
            raise ValueError(
                f"{target} appeared during the run. The result is {draft.replace(kept)}."
            )
        # No rename covers these.
        if os.path.lexists(target) and (target.is_dir() or draft.is_dir()):
            target.replace(Path(folder.name, "replaced"))
        draft.replace(target)


def result_file(target: Path | None, overwrite: bool) -> AbstractContextManager[Path | None]:
    if not target:
        return nullcontext()
    _check_format(target)
    return atomically(target, overwrite)


def _check_format(target: Path) -> None:
    if target.suffix.lower() not in WRITERS:
        raise ValueError(f"--out must end in {' or '.join(WRITERS)}; got {str(target)!r}.")
    optional(WRITERS[target.suffix.lower()], "io", f"Writing {target.suffix} files")


def write(dataset: xr.Dataset, path: Path) -> None:
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)  # No file holds one. Its levels stay, as coordinates.
    if path.suffix.lower() == ".zarr":
        dataset.to_zarr(path, zarr_format=2)
    else:
        is_complex = any(x.dtype.kind == "c" for x in dataset.variables.values())
        dataset.to_netcdf(path, engine="netcdf4", auto_complex=is_complex)
