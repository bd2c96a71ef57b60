"""Stations that are not ours, for the gateways to talk to, and a link to them that can be cut."""
