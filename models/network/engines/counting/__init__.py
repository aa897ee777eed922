"""Engines whose state is the count at each station: the fastest, for FIFO networks."""
