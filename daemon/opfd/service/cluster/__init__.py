"""Hot standby: the lease in etcd, and what the daemons of a cluster share through it."""
