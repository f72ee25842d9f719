"""The transition on plain numbers, one path at a time. It takes any function."""
