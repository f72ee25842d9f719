"""The Legendre generator of iterated integrals."""

from kst_legendre.generator import Legendre

__all__ = ["Legendre"]
