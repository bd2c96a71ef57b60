"""Contingency analysis: the power flow after each outage of a list, against emergency limits."""
