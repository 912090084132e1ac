"""Printing: results on standard output, and all else on standard error."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click


def tell(message: str) -> None:
    """Print what is no result, on standard error."""
    click.echo(message, err=True)


def print_json(data: dict[str, Any]) -> None:
    click.echo(json.dumps(data, indent=2, allow_nan=False))


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show warnings without the source that raised them."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        yield
