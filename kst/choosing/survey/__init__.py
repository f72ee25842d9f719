"""Find out what a problem is like, before any choice: its breaks and its time scales."""
