"""Families for a table that must be recoded before a mixture of normals and categories suits it."""
