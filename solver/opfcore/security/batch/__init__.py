"""Solves sixteen outages at once, one in each vector lane, by the same rules as `PowerFlow`."""
