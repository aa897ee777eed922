"""Open networks of first-come, first-served stations."""
