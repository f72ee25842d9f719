"""From normal coordinates to iterated integrals."""
