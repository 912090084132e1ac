"""The moves that split a cluster, or merge two."""
