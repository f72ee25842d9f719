"""What a backend is given, and the arrays that it fills."""
