"""The trigonometric generator of iterated integrals."""

from kst_trigonometric.generator import Trigonometric

__all__ = ["Trigonometric"]
