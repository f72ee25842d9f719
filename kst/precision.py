"""What double precision allows, as shares of a number."""

ROUNDING = 1e-9  # by which two ways to a value may differ, after a long chain of operations
LAST_DIGITS = 1e-11  # the same after a short one
NUDGE = 1e-6  # the width of a difference: rounding and curvature both spoil it by little
