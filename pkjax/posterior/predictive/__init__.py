"""Answers about new rows and missing cells."""
