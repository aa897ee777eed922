"""Staff and arrivals that follow a Schedule, for any SimPy model. Its day opens at time 0."""
