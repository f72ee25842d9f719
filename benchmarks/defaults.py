"""The time that the defaults take to reach an error, against the best method found by search."""

from benchmarks.search import at_error, kst_curve
from benchmarks.tools import duration, one_core, publish, table
from tests.standard import EQUATIONS

PATHS = 32_768  # enough that the fixed cost of a call hides nothing


def candidates(name):
    taylor = [f"taylor-{order}" for order in (1.0, 1.5, 2.0, 2.5)]
    yield from ({"scheme": scheme} for scheme in ["euler", "heun"])
    if name in ("two_noise", "mild"):
        for scheme in ["srk-1.0", *taylor]:
            yield from ({"scheme": scheme, "q": {(0, 0): q}} for q in (2, 8, 32, 128))
        return
    yield from ({"scheme": scheme} for scheme in ["srk-1.0", *taylor, "taylor-3.0"])
    yield from (
        {"scheme": scheme, "q": q} for scheme in [*taylor[2:], "taylor-3.0"] for q in (1, 2, 4)
    )
    if name in ("double_well", "additive2"):
        yield {"scheme": "sra-1.5"}


def label(options):
    q = options.get("q")
    return options["scheme"] + (
        "" if q is None else f", q = {q[0, 0] if isinstance(q, dict) else q}"
    )


rows = []
with one_core():
    for name in EQUATIONS:
        targets = [1e-2, 1e-3] if name in ("two_noise", "mild") else [1e-2, 1e-3, 1e-6]
        default = kst_curve(name, targets[-1], paths=PATHS)
        last = min(8 * default[-1].steps, 1024)
        curves = {
            label(x): kst_curve(name, targets[-1], last=last, paths=PATHS, **x)
            for x in candidates(name)
        }
        for target in targets:
            ours, best = (
                at_error(default, target),
                min(curves, key=lambda k: at_error(curves[k], target).seconds),
            )
            found = at_error(curves[best], target)
            ratio = f"{ours.seconds / found.seconds:.2f}"
            rows.append(
                [
                    name,
                    f"{target:.0e}",
                    ours.steps,
                    duration(ours.seconds),
                    best,
                    found.steps,
                    ratio,
                ]
            )
header = [
    "equation",
    "error",
    "steps",
    "defaults, per path",
    "best found",
    "steps",
    "defaults / best",
]
publish("defaults", table(header, rows))
