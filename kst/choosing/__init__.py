"""Choose the scheme, the steps and the paths. Start with `policy.py`, which states how."""
