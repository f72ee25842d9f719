"""The classic schemes without derivatives."""

from kst_classic.schemes import SRA15, SRI15, SRK10, Euler, Heun

__all__ = ["SRA15", "SRI15", "SRK10", "Euler", "Heun"]
