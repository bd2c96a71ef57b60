"""Ways for tests to drive the daemon: its core on a made-up clock, and the real process."""
