"""Gateways between the bus and field protocols. Each is a client of its station, and listens on nothing."""
