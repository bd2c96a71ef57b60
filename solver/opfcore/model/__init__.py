"""What a user gives: the network's tables, costs and settings, and their checks."""
