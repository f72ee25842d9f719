"""The public calls: from their arguments to a `Problem`, a task, and its result as a Dataset."""
