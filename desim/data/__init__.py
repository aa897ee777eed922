"""Observed times: read them from files as people save them, and fit distributions to them."""
