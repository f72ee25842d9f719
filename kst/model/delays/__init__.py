"""Functions that look back: their `past`, their lags, and the history before the start."""
