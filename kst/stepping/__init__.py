"""Paths that are moved on leg by leg, and the particle filter that is built on them."""
