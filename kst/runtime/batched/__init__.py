"""The transition on blocks of paths in NumPy, for untraced functions that take an axis of paths."""
