"""Label what a task has found, with the attributes that repeat it."""
