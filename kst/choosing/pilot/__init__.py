"""Steps that are right in law, by pairs of paths on the same noise. Start with `ladder.py`."""
