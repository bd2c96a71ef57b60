"""Looks at the plant: the estimate ahead of each solve, feedback on the limits, and their alarms."""
