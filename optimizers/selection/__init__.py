"""Choosing the best of a few candidates."""
