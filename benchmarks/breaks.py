"""What switches, tables and dates off the grid cost, with `breaks` and without."""

from benchmarks.tools import publish, table
from tests import clocked


def row(name, case):
    """Without breaks, an error depends on where they fall among the steps, and so has no order."""
    (order, error), (_, without) = (clocked.measure(case, "taylor-2.0", x) for x in (True, False))
    return [name, f"{order:.1f}", f"{error:.0e}", f"{without:.0e}"]


if __name__ == "__main__":
    header = ["off the grid", "order with breaks", "error", "error without"]
    publish("breaks", table(header, [row(*each) for each in clocked.CASES.items()]))
