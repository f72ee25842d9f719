import gc
import os
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

gc.set_threshold(700, 10, 300)  # Full collections would take a tenth of the time.
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("KST_EXAMPLES", 25)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is `thinned(n)`, all but every n-th case is left to the campaigns."""
    seen = Counter()
    for item in items:
        if mark := item.get_closest_marker("thinned"):
            if seen[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1
