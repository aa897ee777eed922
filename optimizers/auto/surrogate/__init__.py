"""One model of all the runs so far, and a search that it guides."""
