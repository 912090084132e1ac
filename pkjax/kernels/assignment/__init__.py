"""The moves that assign rows to slots."""
