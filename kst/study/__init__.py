"""Questions about a method: how accurate it is, what it costs, and what its integrals are."""
