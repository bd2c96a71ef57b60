"""What the tests and the benchmark of the operators' tools share: a browser, and a daemon to look at."""
