"""A fit as one HTML file, with no script and nothing to fetch."""

import base64
import io
from dataclasses import replace
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from pkjax import __version__
from pkjax._wording import counted, on_lines
from pkjax.cli.charts import MOST_LEVELS, SURE, charts
from pkjax.cli.profiles import profile, unfitted_columns
from pkjax.cli.selection import Selection, Variable
from pkjax.posterior import Posterior
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.clustering.marks import ranked
from pkjax.posterior.columns import Column
from pkjax.posterior.plots.style import GREY, PALETTE
from pkjax.posterior.text import Rounding, percent

_MOST_CLUSTERS = 100
_MOST_COLUMNS = 12
_MOST_GROUPS = 100
_DOUBTFUL_ROWS = 8
_SAMPLER_PLOTS = ("similarity", "num_clusters", "trace")


def render_report(
    facts: dict[str, Any], selection: Selection, posterior: Posterior, clustering: Clustering
) -> str:
    """The page, from the facts that `--json` prints."""
    # With weights, the tables and charts are of rows that stand for the copies.
    rows = slice(None) if clustering._column_rows is None else clustering._column_rows
    labels = clustering.labels[rows]
    shown = replace(clustering, labels=labels, certainty=clustering.certainty[rows])
    columns, unfitted = (
        ranked(clustering._columns, labels),
        ranked(unfitted_columns(selection, rows), labels),
    )
    has_density = len(columns) == 1 and not columns[0].levels
    page = _environment().get_template("report.html")
    return page.render(
        facts,
        version=__version__,
        shades=[*PALETTE, GREY],
        most_clusters=_MOST_CLUSTERS,
        most_columns=_MOST_COLUMNS,
        most_groups=_MOST_GROUPS,
        most_levels=MOST_LEVELS,
        sure=SURE,
        unsure_rows=int((clustering.certainty < SURE).sum()),
        profiles=[profile(column, labels, _MOST_CLUSTERS) for column in columns],
        unfitted=[profile(column, labels, _MOST_CLUSTERS) for column in unfitted],
        charts=charts(columns, shown, clustering.sizes.sum() / len(labels)),
        unplotted=[column.name for column in columns if len(column.levels) > MOST_LEVELS],
        doubtful=_doubtful_rows(selection, clustering, columns),
        read=[_as_read(variable) for variable in selection.variables],
        density=_picture(posterior, "data", clustering) if has_density else None,
        sampler_plots={kind: _picture(posterior, kind, clustering) for kind in _SAMPLER_PLOTS},
    )


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pkjax.cli", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "shown": _shown,
        "law": _law,
        "percent": percent,
        "counted": counted,
        "on_lines": on_lines,
    }
    return environment


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _law(quantity: dict[str, float | None]) -> list[str]:
    """A quantity's mean, SD and interval, rounded alike."""
    values = [quantity[key] for key in ("mean", "sd", "low", "high")]
    largest = max(abs(value or 0) for value in values)
    rounded = Rounding.to_place((quantity["sd"] or 0) / 10, largest)
    return ["-" if value is None else rounded(value) for value in values]


def _picture(posterior: Posterior, kind: str, clustering: Clustering) -> str:
    """One plot, as a PNG in base 64. It has no user's text, for which fonts may be lacking here."""
    canvas = Figure(figsize=(5.6, 4), dpi=150, layout="constrained")
    names = ["value"] if kind == "data" else None
    posterior.plot(kind, canvas.subplots(), names=names, clustering=clustering)
    canvas.savefig(stream := io.BytesIO(), format="png", metadata={"Software": None})
    return base64.b64encode(stream.getvalue()).decode()


def _as_read(variable: Variable) -> dict[str, Any]:
    """What a column was taken for, and its range as the file spells it."""
    present = np.flatnonzero(~variable.missing)
    values, cells = variable.values[present], variable.column.cells
    if variable.is_category:
        number = len(set(values))
        holds = f"{number:,} {'category' if number == 1 else 'categories'}"
    else:
        holds = f"from {cells[present[values.argmin()]]} to {cells[present[values.argmax()]]}"
    return {
        "name": variable.column.name,
        "kind": variable.fixed_base or str(variable.guess),
        "holds": holds,
        "missing": int(variable.missing.sum()),
    }


def _doubtful_rows(
    selection: Selection, clustering: Clustering, best: list[Column]
) -> dict[str, Any]:
    """The least certain rows, in the fitted columns that part the clusters best.

    A column that was left out may name a person, and the page is made to be shared.
    """
    order = {column.name: place for place, column in enumerate(best)}
    names = [column.name for column in selection.table.columns]
    used = [name for name in names if name not in selection.left_out]
    kept = sorted(used, key=lambda name: order.get(name, len(order)))[:_MOST_COLUMNS]
    columns = [column for column in selection.table.columns if column.name in kept]
    rows = np.flatnonzero(selection.fitted)
    return {
        "names": [column.name for column in columns],
        "other_columns": len(names) - len(columns),
        "rows": [
            {
                "line": selection.table.lines[rows[place]],
                "cluster": clustering.labels[place],
                "certainty": clustering.certainty[place],
                "cells": [column.cells[rows[place]] for column in columns],
            }
            for place in np.argsort(clustering.certainty, kind="stable")[:_DOUBTFUL_ROWS]
        ],
    }
