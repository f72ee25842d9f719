"""Events: find their times within a step, divide the step there, and fire them."""
