"""Schemes that use the equation's structure: roots, Langevin dynamics and stiff linear parts."""

from kst_structured.baoab import BAOAB
from kst_structured.exponential import Exponential
from kst_structured.splitting import Splitting20

__all__ = ["BAOAB", "Exponential", "Splitting20"]
