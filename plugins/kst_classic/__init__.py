"""The classic schemes without derivatives."""

from kst_classic.schemes import SRA15, SRK10, Euler, Heun

__all__ = ["SRA15", "SRK10", "Euler", "Heun"]
