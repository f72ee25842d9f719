"""The transition traced into one loop of machine code, with a path in each vector lane."""
