"""A `Run` of many paths, and the three backends that repeat its step."""
