"""Pairs of an outage and a limit, as coupling rows for the optimizer."""
