"""The ZeroMQ bus: endpoints, keys, the wire format, and the sockets that clients use."""
