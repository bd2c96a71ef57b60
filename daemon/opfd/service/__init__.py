"""The shell around the core: sockets, threads, the disk and the service supervisor."""
