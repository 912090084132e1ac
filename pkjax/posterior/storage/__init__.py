"""A posterior in a file."""
