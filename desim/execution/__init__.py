"""Where and how model calls run: in this process, on workers, or from a journal."""
