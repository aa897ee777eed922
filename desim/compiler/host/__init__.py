"""Python's side of a run in machine code: it answers the runtime, and writes the results back."""
