"""`pkjax fit`. JAX and the heavy libraries load only once the table and the flags are sound."""

from typing import Any

import click

from pkjax._advice import message_of, reworded
from pkjax.cli.account import account_of, as_text
from pkjax.cli.flags import (
    ANNOTATING_FLAGS,
    FIT_FLAGS,
    FLAGS,
    PRIOR_NUMBERS,
    PRIORS,
    READING_FLAGS,
    RUN_FLAGS,
)
from pkjax.cli.folder import claim_folder
from pkjax.cli.selection import Selection, select
from pkjax.cli.terminal import print_json, tell
from pkjax.data.io import FileTable, ReadOptions, parse_table, read_file
from pkjax.datasets import galaxy

# The galaxy run must answer at once, so it is short, and prints no single clustering.
_GALAXY_RUN = {"num_chains": 256, "num_warmup": 200, "num_samples": 200}
FILE_NAMES = ("clusters.csv", "posterior.nc", "report.html")


@click.command(params=[click.Argument(["file"], required=False), *FLAGS])
def fit(file: str | None, **flags: Any) -> None:
    """Find the clusters in FILE: text, a workbook, ARFF, Stata, SAS transport or Parquet.

    It chooses the model, and each flag changes only what it names. A FILE of - is standard input.
    With no FILE, fit the velocities of 82 galaxies under the paper's model.
    """
    prior = _prior(flags, is_needed=file is None)
    table = _galaxy(flags) if file is None else read_file(file, _read_options(flags))
    if file is None:
        flags |= {name: value for name, value in _GALAXY_RUN.items() if flags[name] is None}
        flags["families"] = ["normal"]
    try:
        selection = select(table, **flags)
    except ValueError as error:
        raise ValueError(reworded(message_of(error), {"families": "--family"})) from None
    read = account_of(selection)
    if flags["out"] is not None and not flags["dry_run"]:
        claim_folder(flags["out"], FILE_NAMES, flags["overwrite"], file)
    if not flags["as_json"]:
        click.echo(as_text(read))
    elif flags["dry_run"]:
        print_json(read)
    if flags["dry_run"]:
        return
    if file is None:
        tell("No file was named. Try `pkjax fit FILE`, or `pkjax fit -` for standard input.")
    _answer(file, selection, read, prior, flags)


def _answer(
    file: str | None,
    selection: Selection,
    read: dict[str, Any],
    prior: tuple[str, dict[str, float]] | None,
    flags: dict[str, Any],
) -> None:
    from pkjax._backend.process import start_backend

    start_backend(shards=file is not None)  # first, as it loads a program during the imports
    from pkjax.cli.results import Results
    from pkjax.cli.sampling import fit_selection, sample_galaxies

    options = {name: flags[name] for name in RUN_FLAGS if flags[name] is not None}
    if file is None and prior is not None:
        posterior = sample_galaxies(selection, prior, **options)
    else:
        posterior = fit_selection(selection, prior, **options)
    run, results = posterior.run, Results(selection, read, posterior, flags["seed"])
    tell(f"Compiled in {run.compile_seconds:.1f} s, and sampled in {run.sampling_seconds:.1f} s.")
    if flags["as_json"]:
        print_json(results.to_dict())
    else:
        click.echo(f"\n{results.summary if file is None else results}")
    if flags["out"] is not None:
        # Again, since another run may have written there meanwhile.
        paths = claim_folder(flags["out"], FILE_NAMES, flags["overwrite"], file)
        results.write(*paths)
        tell(f"Wrote {', '.join(map(str, paths))}.")
    if run.interrupted:
        raise click.exceptions.Exit(130)


def _galaxy(flags: dict[str, Any]) -> FileTable:
    needing = ANNOTATING_FLAGS | READING_FLAGS | FIT_FLAGS | {"families": "--family"}
    if given := [flag for name, flag in needing.items() if flags[name]]:
        raise click.UsageError(f"{given[0]} needs a FILE to read, or - for standard input.")
    text = "\n".join(["velocity", *map(str, galaxy())])
    return parse_table(text.encode(), "the galaxy data (1000 km/s)", ReadOptions())


def _read_options(flags: dict[str, Any]) -> ReadOptions:
    try:
        return ReadOptions.checked(**{name: flags[name] for name in READING_FLAGS})
    except ValueError as error:
        raise click.UsageError(str(error)) from None


def _prior(flags: dict[str, Any], is_needed: bool) -> tuple[str, dict[str, float]] | None:
    """The name of the prior's class and its numbers, if a flag names either."""
    if not is_needed and all(flags[name] is None for name in ("prior", *PRIOR_NUMBERS)):
        return None
    prior = flags["prior"] or "pitman-yor"
    name, numbers = PRIORS[prior]
    given = {number: flags[number] for number in PRIOR_NUMBERS if flags[number] is not None}
    if stray := given.keys() - numbers.keys():
        takes = " and ".join(f"--{number}" for number in numbers)
        raise click.UsageError(f"--prior {prior} takes {takes}, not --{min(stray)}.")
    return name, numbers | given
