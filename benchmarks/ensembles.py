"""Sweeps, scaling, processes, and memory."""

import numpy as np
import xarray as xr
from distributed import Client

import kst
from benchmarks.tools import in_new_process, publish, seconds, table

PEAK = """
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3
"""
LAZY = """
import numpy as np, kst
example = kst.examples.double_well()
y = kst.solve(example.sde, example.y0, np.linspace(0, 10, 1000), paths=1_250_000, chunks="auto").y
y.mean("path").compute()
print(y.nbytes / 1e9, peak())
"""
MANY = """
import kst
for k in range(10_000):
    def drift(y, t):  # the digits of k give each equation another shape
        x = y
        for digit in f"{k:04}":
            x = [x + t, x - t, x * t, t - x, x + y, x - 2 * y, x * y, x / (2 + t), x * x, -x]
            x = x[int(digit)]
        return x
    kst.solve(kst.SDE(drift, lambda y, t: 0.1), 0.1, [0, 0.01], scheme="euler")
    if k + 1 in (2_000, 10_000):
        print(peak())
"""


def run(friction=1.0, paths=100_000, steps=100, **options):
    example = kst.examples.double_well(friction)
    return lambda: kst.solve(
        example.sde, example.y0, [0, 1], dt=1 / steps, paths=paths, seed=1, **options
    )


def ratio(first, second):
    a, b = seconds(first, second)
    return f"{a / b:.2f}"


def on_processes(count):
    with Client(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        return seconds(
            run(paths=400_000, steps=1000, chunks=25_000)().y.mean("path").compute, repeats=4
        )


if __name__ == "__main__":
    sweep, fixed = xr.DataArray(np.linspace(0.5, 2, 1000), dims="friction"), {"q": 2, "workers": 1}
    rows = [
        ["1,000 points by 100 paths, over 100,000 paths: time", ratio(run(sweep, 100), run())],
        [
            "Ten times the paths: time",
            ratio(run(paths=200_000, **fixed), run(paths=20_000, **fixed)),
        ],
        [
            "Ten times the steps: time",
            ratio(run(1, 20_000, 1000, **fixed), run(1, 20_000, **fixed)),
        ],
        ["Two worker processes over one: throughput", f"{on_processes(1) / on_processes(2):.2f}"],
    ]
    size, peak = in_new_process(PEAK + LAZY)
    rows.append([f"The mean of a lazy result of {size:.0f} GB: peak memory", f"{peak:.0f} MB"])
    early, late = in_new_process(PEAK + MANY)
    rows.append(
        ["Peak memory after 2,000 and 10,000 different equations", f"{early:.0f} and {late:.0f} MB"]
    )
    publish("ensembles", table(["measure", "result"], rows), peers=["dask"])
