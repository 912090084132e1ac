"""Variates, and the generic slice and rejection steps."""
