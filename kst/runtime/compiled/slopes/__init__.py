"""The derivatives of a run's value by its inputs, in machine code: forwards or in reverse."""
