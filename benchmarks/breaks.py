"""What switches, tables and dates off the grid cost, with `breaks` and without."""

from benchmarks.tools import publish, table
from tests import clocked


def row(name, case):
    runs = (clocked.measure(case, "taylor-2.0", has_breaks) for has_breaks in (True, False))
    return [name, *(cell for order, error in runs for cell in (f"{order:.1f}", f"{error:.0e}"))]


if __name__ == "__main__":
    header = ["off the grid", "order with breaks", "error", "order without", "error"]
    publish("breaks", table(header, [row(*each) for each in clocked.CASES.items()]))
