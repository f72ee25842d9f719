"""`calibrate`: the target, the unknowns, and the search for the values that fit."""
