"""`solve`: from the user's arguments to a job, a method, a run and a Dataset."""
