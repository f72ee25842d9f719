"""From integrals to one step: what a scheme sees, traced or on plain numbers."""
