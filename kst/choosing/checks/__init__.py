"""Look at a run's method and at what it has produced, and warn if that would mislead."""
