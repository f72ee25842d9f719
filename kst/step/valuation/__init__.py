"""Rules for a run that is differentiated, in which a path's value changes without jumps."""
