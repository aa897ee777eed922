"""Reports: single HTML files that a manager can read, with nothing to fetch."""
