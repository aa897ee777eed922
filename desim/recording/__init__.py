"""Statistics from a running SimPy model."""
