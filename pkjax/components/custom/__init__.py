"""A family from NumPyro's distributions."""
