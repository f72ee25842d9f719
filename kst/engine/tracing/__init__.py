"""Call plain NumPy code on symbols, and on copies of what it can reach, to get its graph."""
