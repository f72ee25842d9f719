"""Stochastic differential equations to high strong order, from plain NumPy functions."""

from kst import examples
from kst import sdeint as sdeint
from kst import testing as testing
from kst.api.calibrate import calibrate
from kst.api.expect import expect
from kst.api.likelihood import likelihood
from kst.api.solve import solve
from kst.api.stepper import Stepper
from kst.engine.ir.graph import TraceError
from kst.errors import AccuracyWarning, SpeedWarning
from kst.integrals.generator import IteratedIntegralGenerator
from kst.model.events import Event, Running
from kst.model.sde import SDE
from kst.noise.brownian import BrownianPath
from kst.registry import get_generator, get_scheme, list_generators, list_schemes
from kst.step.noise import Noise
from kst.step.parts import NoisePart
from kst.step.scheme import Equation, Scheme
from kst.study import plots as _plots  # noqa: F401 (it registers `ds.kst`)
from kst.study.comparison import compare
from kst.study.convergence import convergence
from kst.study.sampling import sample_integrals
from kst.study.truncation import truncation
from kst.version import __version__ as __version__

__all__ = [
    "SDE",
    "AccuracyWarning",
    "BrownianPath",
    "Equation",
    "Event",
    "IteratedIntegralGenerator",
    "Noise",
    "NoisePart",
    "Running",
    "Scheme",
    "SpeedWarning",
    "Stepper",
    "TraceError",
    "calibrate",
    "compare",
    "convergence",
    "examples",
    "expect",
    "get_generator",
    "get_scheme",
    "likelihood",
    "list_generators",
    "list_schemes",
    "sample_integrals",
    "solve",
    "truncation",
]
