"""The flags of `pkjax fit`. Its help must print without JAX, so the names stand here."""

import re
from pathlib import Path
from typing import Any

import click

from pkjax.data.columns.kind import FITTED, Kind
from pkjax.data.io.options import DELIMITERS

SAMPLERS = ("hybrid", "hybrid_slice", "hybrid_mh", "marginal", "conditional", "collapsed")
PRIORS: dict[str, tuple[str, dict[str, float]]] = {  # the class, and its numbers by default
    "pitman-yor": ("PitmanYor", {"sigma": 0.3, "theta": 1.0}),
    "dirichlet": ("DirichletProcess", {"theta": 1.0}),
    "stable": ("NormalizedStable", {"sigma": 0.3}),
    "generalized-gamma": ("NormalizedGeneralizedGamma", {"sigma": 0.3, "tau": 1.0}),
    "log-beta": ("LogBeta", {"a": 1.0, "b": 2.0}),
}
FIXED_BASES = {  # the class, and what it takes a column for
    "normal": ("Normal", Kind.MEASUREMENT),
    "multivariate-normal": ("MultivariateNormal", Kind.MEASUREMENT),
    "poisson": ("Poisson", Kind.COUNT),
    "categorical": ("Categorical", Kind.CATEGORY),
}
MISSING_POLICIES = ("auto", "omit", "integrate", "refuse")
PRIOR_NUMBERS = tuple(dict.fromkeys(name for _, numbers in PRIORS.values() for name in numbers))


class Name(click.Choice):
    """One of several names, whatever its case, hyphens and underscores."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        names = {re.sub("[-_]", "", name): name for name in self.choices}
        return super().convert(names.get(re.sub("[-_]", "", value.lower()), value), param, ctx)


def _flag(*names: str, about: str, **settings: Any) -> click.Option:
    return click.Option(names, help=about, show_default="default" in settings, **settings)


def _count(*names: str, about: str, least: int = 1) -> click.Option:
    return _flag(*names, about=about, type=click.IntRange(least), metavar="N")


def _prior_number(name: str) -> click.Option:
    uses = {prior: numbers[name] for prior, (_, numbers) in PRIORS.items() if name in numbers}
    about = f"For {', '.join(uses)}.  [default: {next(iter(uses.values())):g}]"
    return _flag(f"--{name}", about=about, type=float, metavar="X")


_MODEL = [
    _flag("--columns", about="Fit these, by name or position.", multiple=True, metavar="A,B"),
    _flag(
        "--family",
        "families",
        about=f"For all numbers, or for named columns: {', '.join(FITTED)}. "
        f"With a fixed base: {', '.join(FIXED_BASES)}.",
        multiple=True,
        metavar="[A,B=]FAMILY",
    ),
    _flag(
        "--missing",
        about="For rows with missing cells; auto integrates them out.",
        type=Name(MISSING_POLICIES),
        default="auto",
    ),
    _flag(
        "--prior",
        about="The prior on clusterings; by default, a finite mixture.",
        type=Name(PRIORS),
    ),
    *map(_prior_number, PRIOR_NUMBERS),
]
_ANNOTATING = [
    _flag(
        "--groups", about="Groups that share clusters, in shares of their own.", metavar="COLUMN"
    ),
    _flag("--known", about="The rows' classes, left blank where unknown.", metavar="COLUMN"),
    _flag("--weights", about="How many times each row counts.", metavar="COLUMN"),
]
_RUN = [
    _flag("--sampler", about="By default, as suits the table. All are exact.", type=Name(SAMPLERS)),
    _count("--chains", "num_chains", about="Chains; by default, as suits the table's size."),
    _count("--draws", "num_samples", about="Draws kept from each chain."),
    _count("--warmup", "num_warmup", about="Sweeps before the first draw.", least=0),
    _count("--thin", about="Sweeps for each draw."),
    _flag("--seed", about="Fixes the draws.", type=click.IntRange(0), metavar="N", default=0),
    _flag(
        "--checkpoint", about="Save here, and resume from here.", type=click.Path(path_type=Path)
    ),
]
_FIT = [
    _count("--clusters", about="The number of clusters, if you know it."),
    _count("--max-sweeps", about="The budget of each chain; by default, as suits the table."),
]
_OUTPUT = [
    _flag(
        "--out",
        about="Write clusters.csv, posterior.nc and report.html here.",
        type=click.Path(path_type=Path),
        metavar="DIR",
    ),
    _flag("--overwrite", about="Replace earlier results in DIR.", is_flag=True),
    _flag("--json", "as_json", about="Print JSON, for a program.", is_flag=True),
    _flag("--dry-run", about="Show what was read and chosen, and stop.", is_flag=True),
]
_READING = [
    _flag(
        "--delimiter",
        about=f"{', '.join(DELIMITERS)}, none, or a character.",
        metavar="MARK",
    ),
    _flag("--decimal", about="The decimal mark: point or comma.", metavar="MARK"),
    _flag("--encoding", about="Such as cp1250 or shift_jis.", metavar="NAME"),
    _flag("--sheet", about="A workbook's sheet, by name or position.", metavar="NAME"),
    _flag("--member", about="The file to read from a zip archive.", metavar="NAME"),
    _count("--header", about="The line that names the columns."),
    _flag("--no-header", about="The first line is data.", is_flag=True),
    _flag(
        "--skip-lines",
        about="Lines to pass over.",
        multiple=True,
        metavar="1-3,20",
    ),
    _flag("--na", about="Count this cell as missing.", multiple=True, metavar="TEXT"),
]
FLAGS: list[click.Parameter] = [*_MODEL, *_ANNOTATING, *_FIT, *_RUN, *_OUTPUT, *_READING]

# Each flag, by the name of its value. The first are arguments of `pk.sample`.
SAMPLE_FLAGS = {str(flag.name): flag.opts[0] for flag in _RUN}
FIT_FLAGS = {str(flag.name): flag.opts[0] for flag in _FIT}
RUN_FLAGS = SAMPLE_FLAGS | FIT_FLAGS
ANNOTATING_FLAGS = {str(flag.name): flag.opts[0] for flag in _ANNOTATING}
READING_FLAGS = {str(flag.name): flag.opts[0] for flag in _READING}
