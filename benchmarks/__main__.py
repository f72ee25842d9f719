import subprocess
import sys

from benchmarks.tools import ROOT

NAMES = ["peers", "steps", "defaults", "guard", "dropin", "integrals", "sizes", "ensembles"]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES)}.")
for name in sys.argv[1:] or NAMES:  # each in its own process, so that none inherits a warm cache
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT, check=True)
