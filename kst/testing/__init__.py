"""Checks for the authors of plugins, to call from pytest. A failure says what is wrong."""

from kst.testing.generators import check_generator
from kst.testing.schemes import check_scheme

__all__ = ["check_generator", "check_scheme"]
