"""The optimization problem, and its interface with the methods that solve it."""
