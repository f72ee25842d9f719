"""The classic schemes without derivatives."""

from kst_classic.schemes import SRA15, SRI15, SRK10, Euler, Heun
from kst_classic.stiff import Midpoint, Stabilized
from kst_classic.weak import Weak20

__all__ = ["SRA15", "SRI15", "SRK10", "Euler", "Heun", "Midpoint", "Stabilized", "Weak20"]
