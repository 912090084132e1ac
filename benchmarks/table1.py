"""Table 1 of Lomelí, Favaro and Teh (2015): every sampler on the galaxy data, on one core.

Each cell is saved as it ends, and the table shows every saved cell. So `--samplers` reruns some
rows and keeps the rest.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import yardstick

yardstick.pin_to_one_core()

import pkjax as pk  # noqa: E402
from pkjax._files import atomic_write  # noqa: E402
from pkjax.posterior.diagnostics.convergence import ess  # noqa: E402
from tests.exactness import REFERENCE, build  # noqa: E402

CHAINS = 10
FULL = {"num_warmup": 10_000, "num_samples": 20_000}
SHORT = {"num_warmup": 200, "num_samples": 1_000}
SAMPLERS = ("hybrid", "hybrid_slice", "hybrid_mh", "hybrid_mh_fixed", "marginal", "conditional")


class Setting(NamedTuple):
    """A block of the table. `paper` has the paper's seconds and ESS for a chain, by our names."""

    name: str
    capacity: int
    tilt: float | None
    paper: dict[str, tuple[float, float]]


def _paper(*cells: tuple[float, float]) -> dict[str, tuple[float, float]]:
    order = ("hybrid_slice", "hybrid_mh_fixed", "marginal", "conditional")
    return dict(zip(order, cells, strict=False))


# In the order of the reference file. No chain is likely to outgrow these slots.
SETTINGS = (
    Setting("PY(0.3, 10)", 64, 0, _paper((7135.1, 2635), (5469.4, 2016), (4685.7, 2383))),
    Setting(
        "PY(0.5, 10)",
        64,
        50,
        _paper((3246.9, 3596), (4902.3, 3580), (4757.2, 2944), (10141.6, 905)),
    ),
    Setting("NS(0.3)", 48, 0, _paper((5054.7, 5324), (7866.4, 5075), (7658.3, 2630))),
    Setting(
        "NS(0.5)", 48, 50, _paper((5382.9, 4877), (4537.2, 4455), (8203.1, 3139), (10033.1, 912))
    ),
    Setting("NGG(0.3, 1)", 48, 0, _paper((4157.8, 5105), (4745.5, 4849), (7685.8, 3588))),
    Setting(
        "NGG(0.5, 1)",
        48,
        50,
        _paper((6299.2, 4647), (4686.4, 4344), (8055.6, 4444), (10046.9, 1000)),
    ),
    Setting("LogBeta(1, 2)", 24, None, _paper((2520.6, 3068))),
)


def run_cell(setting: Setting, case: dict, name: str, lengths: dict[str, int]) -> dict | None:
    """One cell's figures, or `None` if the sampler met its work limit."""
    model = pk.Mixture(build(case["prior"]), build(case["component"]))
    fixed = partial(pk.kernels.hybrid_mh, tilt=setting.tilt)
    sample = partial(
        pk.sample,
        model,
        pk.datasets.galaxy(),
        sampler=fixed if name == "hybrid_mh_fixed" else name,
        num_chains=CHAINS,
        capacity=setting.capacity,
        progress=False,
    )
    start = time.process_time()
    try:
        post = sample(**lengths)
    except RuntimeError as error:
        if "work limit" not in str(error):
            raise
        return None
    seconds, k = time.process_time() - start, post.num_clusters
    each = [ess(chain[None]) or 0.0 for chain in k]
    rates = post.rates.get("acceptance_rate")
    return {
        "seconds": (seconds - post.run.compile_cpu_seconds) / CHAINS,
        "compile_seconds": post.run.compile_cpu_seconds,
        "ess": np.mean(each),
        "ess_sd": np.std(each, ddof=1),
        "mean": k.mean(),
        "error": k.mean(1).std(ddof=1) / np.sqrt(CHAINS),
        "acceptance": None if rates is None else float(rates.mean()),
    }


def row(setting: Setting, name: str, cell: dict | None) -> str:
    label = f"hybrid_mh, λ = {setting.tilt}" if name == "hybrid_mh_fixed" else name
    ours = ["met its work limit", *[""] * 4]
    if cell is not None:
        ours = [
            f"{cell['seconds']:.2f}",
            f"{cell['ess']:,.0f} ± {cell['ess_sd']:,.0f}",
            f"{cell['ess'] / cell['seconds']:,.0f}",
            f"{cell['mean']:.2f} ± {cell['error']:.2f}",
            "" if cell["acceptance"] is None else f"{cell['acceptance']:.1%}",
        ]
    theirs = [""] * 3
    if name in setting.paper:
        seconds, effective = setting.paper[name]
        theirs = [f"{seconds:,.0f}", f"{effective:,}", f"{effective / seconds:.2f}"]
    return "| " + " | ".join([label, *ours, *theirs]) + " |"


def table(cases: list[dict], cells: dict[str, dict]) -> str:
    """Markdown. Seconds and ESS are those of one chain, averaged, as in the paper."""
    lines = [
        "| Sampler | CPU s | ESS of K | ESS/s | Mean of K | Accepted | Paper: s | ESS | ESS/s |",
        "|---|" + "--:|" * 8,
    ]
    for setting, case in zip(SETTINGS, cases, strict=True):
        truth = f"{case['mean_num_clusters']:.2f} ± {case['mcse_of_mean']:.2f}"
        lines.append(f"| **{setting.name}**, reference | | | | {truth} | | | | |")
        done = cells.get(setting.name, {})
        lines += [row(setting, name, done[name]) for name in SAMPLERS if name in done]
    timed = [cell for done in cells.values() for cell in done.values() if cell]
    sampling, compiling = (
        sum(cell[key] for cell in timed) for key in ("seconds", "compile_seconds")
    )
    lines.append(
        f"\nIn all, {sampling * CHAINS:.0f} CPU s to sample and {compiling:.0f} to compile."
    )
    return "\n".join(lines)


def saved(path: Path) -> dict[str, dict]:
    return json.loads(path.read_text()) if path.exists() else {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="1,200 sweeps in place of 30,000")
    parser.add_argument("--samplers", nargs="*", choices=SAMPLERS, default=SAMPLERS)
    options = parser.parse_args()
    path = yardstick.OUT / ("table1_short.json" if options.short else "table1.json")
    path.parent.mkdir(exist_ok=True)
    cases = json.loads((REFERENCE / "galaxy.json").read_text())
    for name in options.samplers:
        for setting, case in zip(SETTINGS, cases, strict=True):
            if name.startswith("hybrid_mh") and setting.tilt is None:
                continue
            cell = run_cell(setting, case, name, SHORT if options.short else FULL)
            cells = saved(path)
            cells.setdefault(setting.name, {})[name] = cell
            with atomic_write(path) as draft:
                draft.write_text(json.dumps(cells, indent=1))
            print(setting.name, row(setting, name, cell), flush=True)
    print(f"\n{table(cases, saved(path))}")


if __name__ == "__main__":
    main()
