"""From steps to a Dataset: choose a method, run it over an ensemble, and label the result."""
