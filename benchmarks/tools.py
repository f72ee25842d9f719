"""Timing, and the tables in which the figures are kept."""

import os
import platform
import re
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

from kst.engine.target.kernel import _processor, register_lanes

ROOT = Path(__file__).parent.parent
IMAGES, PAGE = ROOT / "docs" / "images", ROOT / "docs" / "performance.md"


def seconds(*calls, repeats=5):
    """The least time of each call. They take turns, so that a busy spell hits all alike."""
    best = [float("inf")] * len(calls)
    for _ in range(repeats):
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[k] = min(best[k], time.perf_counter() - start)
    return best if len(calls) > 1 else best[0]


def in_new_process(program):
    """The numbers that a program prints."""
    output = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    return [float(word) for word in output.split()]


@contextmanager
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def duration(value):
    unit, scale = next(
        (u, s) for u, s in [("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)] if value >= s
    )
    value /= scale or 1e-9
    return f"{value:.{2 if value < 10 else 1 if value < 100 else 0}f} {unit}"


def times_faster(ours, theirs):
    return f"{theirs / ours:,.{1 if theirs < 20 * ours else 0}f}×"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name, *tables, peers=()):
    """Print the tables, and put them in their place in the manual."""
    packages = ", ".join(
        f"{package} {version(package)}" for package in ["numpy", "llvmlite", *peers]
    )
    machine = (
        f"{_processor()[0]}, {64 * register_lanes()}-bit vectors, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {packages}"
    )
    text = "\n\n".join([*tables, f"*`python -m benchmarks {name}` on {machine}.*"]) + "\n"
    print(text, flush=True)
    if not os.environ.get("KST_DISABLE_AVX512"):
        before, start, rest = PAGE.read_text().partition(f"<!-- {name} -->\n")
        PAGE.write_text(before + start + text + rest[rest.index("<!-- end -->") :])


def headline(task, gains):
    """Put some ratios of times in the README's row for a task."""
    figure = " to ".join(times_faster(1, x) for x in (min(gains), max(gains)))
    figure += f", and {times_faster(1, statistics.geometric_mean(gains))} in the geometric mean"
    readme, row = ROOT / "README.md", rf"^(\| {re.escape(task)}.*\| ).+ \|$"
    text, rows = re.subn(row, rf"\g<1>{figure} |", readme.read_text(), flags=re.MULTILINE)
    assert rows == 1, task
    if not os.environ.get("KST_DISABLE_AVX512"):
        readme.write_text(text)
