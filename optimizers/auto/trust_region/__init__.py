"""A local search on quadratic models, which turns into averaging as noise takes over."""
