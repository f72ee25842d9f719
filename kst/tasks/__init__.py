"""A folder for each thing that is computed, with its own search."""
