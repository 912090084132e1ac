"""A fit as one HTML file, with no script and nothing to fetch."""

import base64
import io
import warnings
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from pkjax import __version__
from pkjax.cli.describe import contents
from pkjax.cli.plan import Plan
from pkjax.cli.table.wording import counted
from pkjax.posterior import Posterior
from pkjax.posterior.clustering import Clustering
from pkjax.posterior.text import figure

_MOST_CLUSTERS = 50
_MOST_COLUMNS = 12
_DOUBTFUL_ROWS = 8
_CAPTIONS = {
    "data": "The data, and what the model makes of them.",
    "num_clusters": "The number of clusters, before and after seeing the data.",
    "similarity": "How often two rows share a cluster. Crisp blocks are sure clusters.",
    "trace": "The number of clusters along the chains. They should overlap, and not drift.",
}


def render_report(
    facts: dict[str, Any], plan: Plan, posterior: Posterior, clustering: Clustering
) -> str:
    """The page, from the facts that `--json` prints."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pkjax.cli", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "shown": _shown,
        "near": _near,
        "counted": counted,
        "contents": contents,
    }
    return environment.get_template("report.html").render(
        facts,
        version=__version__,
        most_clusters=_MOST_CLUSTERS,
        certainty=clustering.certainty.mean(),
        pictures=[
            (_picture(posterior, kind, clustering), text) for kind, text in _CAPTIONS.items()
        ],
        names=[column.name for column in plan.table.columns],
        most_columns=_MOST_COLUMNS,
        doubtful=_doubtful_rows(plan, clustering),
    )


def _shown(value: Any, form: str | None = None) -> str:
    if value is None:
        return "–"
    if isinstance(value, str):
        return value
    return format(value, form) if form else figure(value)


def _near(mean: float | None, sd: float) -> str:
    """A mean, to as many digits as its spread calls for."""
    return "–" if mean is None else figure(mean, sd)


def _picture(posterior: Posterior, kind: str, clustering: Clustering) -> str:
    """One plot, as a PNG in base 64."""
    canvas = Figure(figsize=(5.6, 4), dpi=180, layout="constrained")
    posterior.plot(kind, canvas.subplots(), clustering=clustering)
    with warnings.catch_warnings():
        # The tables beside it spell every name, whatever fonts this machine has.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        canvas.savefig(stream := io.BytesIO(), format="png", metadata={"Software": None})
    return base64.b64encode(stream.getvalue()).decode()


def _doubtful_rows(plan: Plan, clustering: Clustering) -> list[dict[str, Any]]:
    rows = np.flatnonzero(plan.fitted)
    return [
        {
            "line": plan.table.lines[rows[place]],
            "cluster": clustering.labels[place],
            "certainty": clustering.certainty[place],
            "cells": [column.cells[rows[place]] for column in plan.table.columns],
        }
        for place in np.argsort(clustering.certainty, kind="stable")[:_DOUBTFUL_ROWS]
    ]
