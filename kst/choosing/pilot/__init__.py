"""Steps that are right in law, found by pairs of paths on the same noise. Start with `ladder.py`."""
