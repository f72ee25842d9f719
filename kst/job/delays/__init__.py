"""What a run needs if its functions look back: their lags, the history, and a ring of states."""
