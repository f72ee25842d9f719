"""The Taylor schemes of strong order 1.0 to 3.0, plain, guarded and implicit."""

from kst_taylor.guarded import Guarded15, Guarded20, Guarded25, Guarded30
from kst_taylor.implicit import Implicit10, Implicit15, Implicit20, Implicit25
from kst_taylor.schemes import Taylor10, Taylor15, Taylor20, Taylor25, Taylor30

__all__ = [
    "Guarded15", "Guarded20", "Guarded25", "Guarded30",
    "Implicit10", "Implicit15", "Implicit20", "Implicit25",
    "Taylor10", "Taylor15", "Taylor20", "Taylor25", "Taylor30",
]  # fmt: skip
