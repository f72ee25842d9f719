"""The Taylor schemes of strong order 1.0 to 3.0."""

from kst_taylor.schemes import Taylor10, Taylor15, Taylor20, Taylor25, Taylor30

__all__ = ["Taylor10", "Taylor15", "Taylor20", "Taylor25", "Taylor30"]
