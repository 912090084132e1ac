"""Speaking to someone who has flags, where the library speaks of its arguments."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

_FLAG_OF = {"num_chains": "--chains", "num_samples": "--draws", "num_warmup": "--warmup"}
_OTHER_WORDING = {
    ", or start from good labels with init": "",
    " (see capacity and init)": "",
    "raise thin": "raise --thin",
    'sampler="hybrid"': "--sampler hybrid",
}


def in_flags(message: str) -> str:
    """A message of the library, with each argument's name replaced by its flag."""
    for argument, flag in _FLAG_OF.items():
        message = re.sub(rf"\b{argument}\b", flag, message.replace(f"{argument}=", f"{flag} "))
    for theirs, ours in _OTHER_WORDING.items():
        message = message.replace(theirs, ours)
    return message


@contextmanager
def library_messages() -> Iterator[None]:
    """Reword the library's errors, and show its warnings as one line each."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {in_flags(str(message))}")
        try:
            yield
        except ValueError as error:
            raise ValueError(in_flags(str(error))) from error


def tell(message: str) -> None:
    """Print what is no result, on standard error."""
    click.echo(message, err=True)


def print_json(data: dict[str, Any]) -> None:
    click.echo(json.dumps(data, indent=2, allow_nan=False))
