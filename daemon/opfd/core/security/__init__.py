"""Outages in the daemon: the sweep that runs beside the tick, its schedule, and its alarms."""
