"""The `Problem`: the equation and its start as the user stated them, and what traces prove."""
