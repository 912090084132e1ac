"""`pkjax fit`. JAX and the heavy libraries load only once the table and the flags are sound."""

import json
from typing import Any

import click

from pkjax.cli.describe import as_text, describe
from pkjax.cli.flags import FLAGS, PRIOR_NUMBERS, PRIORS
from pkjax.cli.plan import make_plan
from pkjax.cli.table import ReadOptions, Table, parse_table, read_table
from pkjax.cli.table.cells import tidy
from pkjax.datasets import galaxy


@click.command(params=[click.Argument(["file"], required=False), *FLAGS])
def fit(file: str | None, **flags: Any) -> None:
    """Find the clusters in FILE: CSV, TSV, columns of numbers or XLSX.

    A FILE of - is standard input. With no FILE, fit the velocities of 82 galaxies.
    """
    prior = _prior(flags)
    table = _galaxy() if file is None else read_table(file, _read_options(flags))
    plan = make_plan(table, flags["columns"], flags["families"], flags["missing"])
    read = describe(plan)
    if flags["dry_run"]:
        click.echo(json.dumps(read, indent=2) if flags["as_json"] else as_text(read))
        return


def _galaxy() -> Table:
    text = "\n".join(["velocity", *map(str, galaxy())])
    return parse_table(text.encode(), "the galaxy data (1000 km/s)", ReadOptions())


def _read_options(flags: dict[str, Any]) -> ReadOptions:
    if flags["header"] and flags["no_header"]:
        raise click.UsageError("Give --header or --no-header, not both.")
    return ReadOptions(
        encoding=flags["encoding"],
        delimiter=flags["delimiter"],
        decimal=flags["decimal"],
        sheet=flags["sheet"],
        header=0 if flags["no_header"] else flags["header"],
        skip_lines=flags["skip_lines"],
        missing_marks=tuple(tidy([mark])[0].casefold() for mark in flags["na"]),
    )


def _prior(flags: dict[str, Any]) -> tuple[str, dict[str, float]]:
    """The name of the prior's class, and its numbers."""
    name, numbers = PRIORS[flags["prior"]]
    given = {number: flags[number] for number in PRIOR_NUMBERS if flags[number] is not None}
    if stray := given.keys() - numbers.keys():
        takes = " and ".join(f"--{number}" for number in numbers)
        raise click.UsageError(f"--prior {flags['prior']} takes {takes}, not --{min(stray)}.")
    return name, numbers | given
