"""One step of one path, written once: the same code runs traced and on plain numbers."""
