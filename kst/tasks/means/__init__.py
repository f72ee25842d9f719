"""`expect`: means over many paths, by multilevel Monte Carlo if there is a tolerance."""
