"""The opfd daemon, its wire format, and the tools around it."""
