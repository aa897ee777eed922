"""Draft a study from a log: say what each column was taken for, and what was found in them."""
