"""`expect`: means over many paths, their errors and their derivatives."""
