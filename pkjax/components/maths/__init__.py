"""Linear algebra and densities that the families share."""
