"""What all tasks share: the survey, the candidates, the checks. Start with `policy.py`."""
