"""The daemon's decisions: plain objects that take events and the time, and do no I/O."""
