"""Solves from the last optimum: a smoothing Newton method at a fixed mu."""
