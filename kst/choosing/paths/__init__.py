"""`solve` with a tolerance: measure the errors of paths, and choose a method that meets it."""
