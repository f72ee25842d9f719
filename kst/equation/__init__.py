"""The equation: as the user wrote it, as traced, and what its traces show."""
