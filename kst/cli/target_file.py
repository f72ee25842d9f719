"""The target of `kst calibrate`: a table with a line of names, and a column of times first."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from kst.errors import fold
from kst.types import Reals

MOST_COLUMNS = 4096
SEPARATORS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars"}


def read_target(path: Path, separator: str, decimal: str) -> xr.DataArray:
    """Every cell is read as text, so that none is taken for what it is not."""
    if not path.is_file():
        raise ValueError(f"There is no target file {str(path)!r}.")
    try:
        table = pd.read_csv(
            path, sep=separator, names=range(MOST_COLUMNS), dtype=str, na_filter=False,
            skip_blank_lines=False, encoding_errors="replace",
        )  # fmt: skip
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise ValueError(f"{path} cannot be read as CSV: {error}") from None
    cells = np.char.strip(table.to_numpy(str))
    first = _line_of_names(path, cells)
    width = np.flatnonzero(cells[first] != "").max() + 1
    lines = [k for k in range(first + 1, len(cells)) if (cells[k] != "").any()]
    if width < 2 or not lines:
        raise ValueError(f"{path} has no values: it needs columns beside `time`, and rows below.")
    rows = np.array([_numbers(f"{path}, line {k + 1}", cells[k], width, decimal) for k in lines])
    times, counts = np.unique(rows[:, 0], return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"{path} has the time {times[counts.argmax()]:g} twice. Keep one row of it."
        )
    labels = {"time": rows[:, 0], "column": cells[first, 1:width].tolist()}
    return xr.DataArray(rows[:, 1:], labels, list(labels)).sortby("time")


def _line_of_names(path: Path, cells: NDArray[np.str_]) -> int:
    """Whatever stands above it is a title."""
    for line, cell in enumerate(map(fold, cells[:, 0])):
        if cell == "time":
            return line
        if cell.startswith("time") and (mark := cell[4:].lstrip('" ')[:1]) in SEPARATORS:
            raise ValueError(
                f"{path} is separated by {SEPARATORS[mark]}. Pass --separator={mark!r}, and "
                "--decimal=, if it has decimal commas."
            )
    raise ValueError(
        f"{path} needs a line of names whose first is `time`. Save it as CSV in UTF-8, with a row "
        "for each time and a column for each value."
    )


def _numbers(place: str, cells: NDArray[np.str_], width: int, decimal: str) -> Reals:
    if (cells[width:] != "").any():
        raise ValueError(
            f"{place} has more cells than there are names. Does it have decimal commas?"
        )
    if not cells[0]:
        raise ValueError(f"{place} has no time.")
    other = "," if decimal == "." else "."
    numbers = pd.to_numeric(pd.Series(np.char.replace(cells[:width], decimal, ".")), "coerce")
    for cell, number in zip(cells[:width].tolist(), numbers, strict=True):
        if other in cell:
            raise ValueError(
                f"{place}: {cell!r} has a {other!r}. If that is its decimal mark, pass "
                f"--decimal={other}. If it groups digits, save the file without that."
            )
        if cell and not np.isfinite(number):
            raise ValueError(f"{place}: {cell!r} is not a number. Leave a missing value empty.")
    return numbers.to_numpy(float)
