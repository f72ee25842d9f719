"""Each kind of result that a release has stored still opens whole, and can be drawn.

`data/stored_results.json` lists what each file held when it was written.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import kst  # noqa: F401 (it registers `ds.kst`)

DATA = Path(__file__).parents[1] / "data"
CONTENTS = json.loads((DATA / "stored_results.json").read_text(encoding="utf-8"))
PLOTS = {
    "format_1_solve_with_breaks.nc": "fan",
    "format_1_expect.nc": "band",
    "format_1_calibrate.nc": "fit",
    "format_1_likelihood.nc": "filtered",
    "format_1_convergence.nc": "convergence",
    "format_1_compare.nc": "work_precision",
    "result_with_events.nc": "paths",
}


@pytest.mark.lowest
@pytest.mark.parametrize("name", CONTENTS)
def test_it_opens_whole(name):
    stored = xr.load_dataset(DATA / name)
    sums = {key: np.nansum(np.abs(1.0 * x.values)) for key, x in stored.items()}
    assert sums == pytest.approx(CONTENTS[name]["sums"], rel=1e-12)
    assert list(stored.attrs) == CONTENTS[name]["attrs"].split()


@pytest.mark.parametrize("name", PLOTS)
def test_it_can_be_drawn(name):
    draw = getattr(xr.load_dataset(DATA / name).kst, PLOTS[name])
    assert draw(ax=Figure().add_subplot()).has_data()
