"""Users' tables and files, and what their columns hold. Nothing here imports JAX."""
