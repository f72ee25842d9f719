"""Ready equations, with what is known of them exactly. Each starts at time 0."""

from kst.examples.biology import integrate_and_fire, reaction_chain
from kst.examples.example import Example
from kst.examples.markets import cox_ingersoll_ross, geometric_brownian_motion, heston
from kst.examples.physics import (
    double_well,
    kuramoto,
    measured_qubit,
    noncommutative,
    ornstein_uhlenbeck,
    overdamped_well,
    stochastic_heat,
)

__all__ = [
    "Example",
    "cox_ingersoll_ross",
    "double_well",
    "geometric_brownian_motion",
    "heston",
    "integrate_and_fire",
    "kuramoto",
    "measured_qubit",
    "noncommutative",
    "ornstein_uhlenbeck",
    "overdamped_well",
    "reaction_chain",
    "stochastic_heat",
]
