"""A drop-in for sdeint 0.3.0: ``import kst.sdeint as sdeint`` gives the same numbers, faster.

Long runs of pure functions are compiled. All others call the functions just as sdeint does. The
logger "kst.sdeint" says which happened, and why, at the level INFO.
"""

from kst.sdeint import integrate, wiener
from kst.sdeint.errors import SDEValueError
from kst.sdeint.integrate import (
    itoEuler,
    itoint,
    itoSRI2,
    stratHeun,
    stratint,
    stratKP2iS,
    stratSRS2,
)
from kst.sdeint.wiener import Ikpw, Iwik, Jkpw, Jwik, deltaW

__version__ = "0.3.0"  # of the interface

__all__ = [
    "Ikpw", "Iwik", "Jkpw", "Jwik", "SDEValueError", "deltaW", "integrate", "itoEuler", "itoSRI2",
    "itoint", "stratHeun", "stratKP2iS", "stratSRS2", "stratint", "wiener",
]  # fmt: skip
