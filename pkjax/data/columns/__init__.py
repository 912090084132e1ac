"""Guessing what a column holds, for files and for Python alike. Nothing here imports JAX."""
