"""The law of a row in each of many clusters, on the host, for answers that compile nothing.

A family gives these for its drawn clusters, and for a cluster fresh from its base. They work in
float64 and in the user's units, on encoded rows with one axis of columns.
"""
