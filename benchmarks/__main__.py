import os
import subprocess
import sys

from benchmarks.tools import ROOT

NAMES = [
    "models",
    "peers",
    "limit",
    "steps",
    "pilot",
    "tolerance",
    "means",
    "calls",
    "derivatives",
    "stepping",
    "delays",
    "breaks",
    "guard",
    "large",
    "events",
    "stiff",
    "structure",
    "dropin",
    "integrals",
    "ensembles",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES)}.")
# BLAS gets one thread, and finds its own best kernels.
environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS")}
environment["OPENBLAS_NUM_THREADS"] = "1"
for name in sys.argv[1:] or NAMES:  # each in its own process, so that none inherits a warm cache
    subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT, env=environment, check=True
    )
