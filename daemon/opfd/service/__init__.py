"""The I/O around the core: sockets, threads, the disk and the service supervisor."""
