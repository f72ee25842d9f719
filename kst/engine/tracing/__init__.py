"""Symbols and traced arrays, on which plain NumPy code runs and leaves its graph."""
