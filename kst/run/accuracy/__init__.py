"""Measure the errors of seeded runs, and choose a method that meets a tolerance."""
