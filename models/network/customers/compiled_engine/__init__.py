"""The customer-level engine in numba. `kernel` is its event loop, and each rule has a module."""
