"""`likelihood`: the data, their density, and the particle filter."""
