"""`pkjax fit`. JAX and the heavy libraries load only once the table and the flags are sound."""

from typing import Any

import click

from pkjax.cli.account import account_of, as_text
from pkjax.cli.annotating import annotated_selection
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
from pkjax.cli.guessed import guess_selection, names_kinds
from pkjax.cli.imports import put_off_unused
from pkjax.cli.selection import Selection, make_selection
from pkjax.cli.table import FileTable, ReadOptions, parse_table, read_table
from pkjax.cli.table.cells import tidy
from pkjax.cli.terminal import print_json, tell
from pkjax.datasets import galaxy

# The galaxy run must answer at once, so it is short, and prints no single clustering.
_GALAXY_RUN = {"num_chains": 256, "num_warmup": 200, "num_samples": 200}
_GALAXY_SLOTS = 40  # one run in ten would outgrow the default, and compile a second time
FILE_NAMES = ("clusters.csv", "posterior.nc", "report.html")


@click.command(params=[click.Argument(["file"], required=False), *FLAGS])
def fit(file: str | None, **flags: Any) -> None:
    """Find the clusters in FILE: text, a workbook, ARFF, Stata, SAS transport or Parquet.

    It chooses the model, unless a flag names a prior, a sampler or a family with a fixed base.
    A FILE of - is standard input. With no FILE, fit the velocities of 82 galaxies.
    """
    prior = _prior(flags) if file is None or _names_a_model(flags) else None
    table = _galaxy(flags) if file is None else read_table(file, _read_options(flags))
    if file is None:
        flags |= {name: value for name, value in _GALAXY_RUN.items() if flags[name] is None}
    selection = annotated_selection(make_selection if prior else guess_selection, table, flags)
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
    from pkjax.cli.backend import start_backend

    start_backend(lanes=prior is None)  # first, as it loads a program during the imports
    put_off_unused()
    from pkjax.cli.results import Results
    from pkjax.cli.sampling import draw_posterior, fit_selection

    options = {name: flags[name] for name in RUN_FLAGS if flags[name] is not None}
    if prior is None:
        posterior = fit_selection(selection, **options)
    else:
        capacity = _GALAXY_SLOTS if file is None else None
        posterior = draw_posterior(selection, *prior, capacity=capacity, **options)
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
    if given := [flag for name, flag in (ANNOTATING_FLAGS | READING_FLAGS).items() if flags[name]]:
        raise click.UsageError(f"{given[0]} needs a FILE to read, or - for standard input.")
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
        member=flags["member"],
        header=0 if flags["no_header"] else flags["header"],
        skip_lines=flags["skip_lines"],
        missing_marks=tuple(tidy([mark])[0].casefold() for mark in flags["na"]),
    )


def _names_a_model(flags: dict[str, Any]) -> bool:
    """Whether a flag asks for a fixed base, or a checkpoint was begun with one."""
    if any(flags[name] is not None for name in ("prior", "sampler", *PRIOR_NUMBERS)):
        return True
    if not names_kinds(flags["families"]):
        return True
    if flags["checkpoint"] is None:
        return False
    from pkjax.run.checkpoint import holds_a_run, saved_identity

    return holds_a_run(flags["checkpoint"]) and "fit" not in saved_identity(flags["checkpoint"])


def _prior(flags: dict[str, Any]) -> tuple[str, dict[str, float]]:
    """The name of the prior's class, and its numbers."""
    if given_too := [flag for name, flag in FIT_FLAGS.items() if flags[name]]:
        raise click.UsageError(
            f"{given_too[0]} needs a FILE, and the model that pkjax chooses for it. Leave out "
            "--prior and its numbers, --sampler and any --family with a fixed base."
        )
    prior = flags["prior"] or "pitman-yor"
    name, numbers = PRIORS[prior]
    given = {number: flags[number] for number in PRIOR_NUMBERS if flags[number] is not None}
    if stray := given.keys() - numbers.keys():
        takes = " and ".join(f"--{number}" for number in numbers)
        raise click.UsageError(f"--prior {prior} takes {takes}, not --{min(stray)}.")
    return name, numbers | given
