"""`rtol` and `atol`: their checks, and the error that they allow."""

from typing import NamedTuple

import numpy as np

from kst.errors import positive_number
from kst.types import Array, Reals


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    @classmethod
    def of(cls, rtol: float | None, atol: float | None) -> "Tolerance | None":
        """None if neither is given."""
        if rtol is None and atol is None:
            return None
        tolerance = cls(_checked("rtol", rtol), _checked("atol", atol))
        if not any(tolerance):
            raise ValueError("One of rtol and atol must be positive.")
        return tolerance

    def allowed(self, size: Array) -> Reals:
        return self.atol + self.rtol * np.abs(size)

    def share(self, error: Reals, size: Array) -> Reals:
        """The error over what is allowed. No error is always within it, and NaN never."""
        with np.errstate(all="ignore"):
            shares = np.where(error == 0, 0.0, error / self.allowed(size))
        return np.where(np.isnan(shares), np.inf, shares)

    def __str__(self) -> str:
        return ", ".join(f"{name}={x:g}" for name, x in self._asdict().items() if x)


def _checked(name: str, value: float | None) -> float:
    is_absent = value is None or (np.ndim(value) == 0 and value == 0)
    return 0.0 if is_absent else positive_number(name, value)
