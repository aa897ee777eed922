"""Response surface methodology: designs, local regression, searches, and a test of optimality."""
