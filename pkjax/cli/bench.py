"""`pkjax bench`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from pkjax.cli.flags import SAMPLE_FLAGS, SAMPLERS, Name
from pkjax.cli.folder import claim_folder
from pkjax.cli.terminal import print_json, tell

_FLAG_OF = {name: SAMPLE_FLAGS[name] for name in ("num_chains", "num_samples")}


class _List(click.ParamType):
    """Values of one type, parted by commas."""

    name = "a,b"

    def __init__(self, item: click.ParamType) -> None:
        self.item = item

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return tuple(self.item.convert(part.strip(), param, ctx) for part in value.split(","))


@click.command()
@click.option("--chains", type=_List(click.IntRange(1)), help="Numbers of chains to try.")
@click.option("--rows", type=_List(click.IntRange(1)), help="Numbers of rows to try.")
@click.option("--samplers", type=_List(Name(SAMPLERS)), help=f"Any of {', '.join(SAMPLERS)}.")
@click.option("--draws", "num_samples", type=click.IntRange(1), metavar="N", help="Draws a chain.")
@click.option("--warmup", "num_warmup", type=click.IntRange(0), metavar="N", help="Sweeps before.")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="Fixes the draws.")
@click.option(
    "--check",
    is_flag=True,
    help="Check exactness, and time long tables too, in up to ten minutes.",
)
@click.option(
    "--target",
    metavar="CARD",
    help="Run nothing, and count a sweep's launches on a card: h100, a100 or l4.",
)
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="Write the JSON and a plot here."
)
@click.option("--overwrite", is_flag=True, help="Replace earlier results in DIR.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for a program.")
def bench(
    check: bool, target: str | None, out: Path | None, overwrite: bool, as_json: bool, **grid: Any
) -> None:
    """Measure sweeps and effective samples a second on this machine.

    Whatever is not given is chosen to suit the device. With no flags it takes under a minute.
    """
    began = time.monotonic()
    from pkjax._advice import reworded
    from pkjax._backend.process import start_backend
    from pkjax.bench.report import FILE_NAMES, footnotes
    from pkjax.bench.session import run_bench

    given = {name: value for name, value in grid.items() if value is not None}
    if target is not None:
        if check or out or given.keys() - {"chains", "rows", "samplers"}:
            raise click.UsageError(
                "--target runs nothing, so it takes only --chains, --rows, --samplers and --json."
            )
        _count(target.lower(), given, as_json)
        return
    if out is not None:
        claim_folder(out, FILE_NAMES, overwrite)
    # With no cache, so that the times given for compilation are real.
    start_backend(cache=False, shards=True)
    report = run_bench(**given, check=check, show=tell if as_json else click.echo, began=began)
    report = replace(report, left_out=[reworded(why, _FLAG_OF) for why in report.left_out])
    if as_json:
        print_json(report.to_dict())
    else:
        click.echo(footnotes(report))
    if out is not None:
        tell(f"Wrote {' and '.join(map(str, report.write(out)))}.")
    if not all(own.passed for own in report.checks):
        raise click.ClickException(
            "A sampler was not exact on this device. Please report the table."
        )


def _count(card: str, grid: dict[str, Any], as_json: bool) -> None:
    from pkjax.bench import target

    counts = target.run_counts(card, **grid)
    if as_json:
        print_json(target.as_dict(card, counts))
    else:
        click.echo(target.as_table(card, counts))
