"""The operator's web page: a plain client of the bus, which the daemon does not know of."""
