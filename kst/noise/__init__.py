"""The steps of a run, and the random numbers that drive them."""
