"""`solve`: paths on given steps, or on those that a search finds for a tolerance."""
