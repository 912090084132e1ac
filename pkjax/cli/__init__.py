"""The command line: flags and tables in, a report out."""

from pkjax.cli.app import main

__all__ = ["main"]
