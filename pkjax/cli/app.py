"""The `pkjax` command, and how it reports a mistake."""

import atexit
import gc
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from pkjax import __version__
from pkjax.cli.bench import bench
from pkjax.cli.fit import fit
from pkjax.cli.terminal import one_line_warnings
from pkjax.data.io.cells import printable


class _Mistake(click.ClickException):
    def __init__(self, message: str, exit_code: int = 1) -> None:
        super().__init__(printable(message))
        self.exit_code = exit_code  # type: ignore[misc]


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except (click.exceptions.Exit, click.exceptions.NoArgsIsHelpError, BrokenPipeError):
        raise
    except click.UsageError as error:
        raise _Mistake(error.format_message(), error.exit_code) from None
    except KeyboardInterrupt:
        raise _Mistake("Interrupted.", 130) from None
    except MemoryError as error:
        raise _Mistake(str(error) or "Out of memory. Use fewer chains, draws or rows.") from None
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        raise _Mistake(f"{where}{error.strerror or error}") from None
    except (ValueError, RuntimeError, FloatingPointError) as error:
        raise _Mistake(str(error)) from None


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # A terminal that lacks a column name's letters must not end the run.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        with _one_line_errors():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _one_line_errors(), one_line_warnings():
            return super().invoke(ctx)


@click.group("pkjax", _Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pkjax")
def main() -> None:
    """Exact Bayesian clustering with Poisson-Kingman mixture models."""
    # Importing and tracing make millions of objects, and the default looks them over too often.
    gc.set_threshold(1_000_000, 20, 20)
    atexit.register(gc.freeze)  # nor need they be collected on the way out


main.add_command(fit)
main.add_command(bench)
