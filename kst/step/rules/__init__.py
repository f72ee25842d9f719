"""What follows the scheme in each step. Each rule is one file; `rule.py` is their interface."""
