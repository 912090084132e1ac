"""Cells that are known only within bounds."""
