"""Rules for means and their derivatives, in which a path's value changes without jumps."""
