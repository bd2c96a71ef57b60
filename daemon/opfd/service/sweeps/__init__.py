"""The process that analyses outages, and the daemon's end of the pipes to it."""
