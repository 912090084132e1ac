"""The moves for rows in groups, under a `Hierarchical` prior."""
