"""The ring of states that a run keeps, if its functions look back."""
