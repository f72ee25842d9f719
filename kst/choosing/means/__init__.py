"""`expect` with a tolerance: multilevel Monte Carlo, with Richardson extrapolation."""
