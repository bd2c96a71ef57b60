"""The default method: Newton's method on the conditions (8), (10) and (11) together."""
