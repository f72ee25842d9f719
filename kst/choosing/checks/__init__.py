"""Look at what a run has produced, and warn if it would mislead."""
