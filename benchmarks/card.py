"""All that is measured on a real accelerator, in under ten minutes: `python -m benchmarks.card`.

It runs `pkjax bench --check`, and compares the card's galaxy chains with the C yardstick on one of
the host's cores.
"""

import argparse
import sys
from pathlib import Path

import pkjax as pk
from benchmarks import yardstick
from pkjax.bench.report import footnotes
from pkjax.bench.session import run_bench
from pkjax.posterior.diagnostics.convergence import ess

YARDSTICK_SWEEPS = 150_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=yardstick.OUT / "card")
    out = parser.parse_args().out
    traces, seconds = yardstick.run(pk.datasets.galaxy(), 0.3, 1.0, YARDSTICK_SWEEPS, 0)
    report = run_bench(check=True, show=lambda line: print(line, flush=True))
    print(footnotes(report), "\nWrote", *report.write(out))
    galaxies = report.measurements[0]
    for name, trace in traces.items():
        ours, theirs = galaxies.per_wall_second[name], ess(trace[:, 200:]) / seconds
        print(
            f"ESS of {name} a second, {galaxies.chains:,} chains on the {galaxies.platform}: "
            f"{ours:,.0f} against the yardstick's {theirs:,.0f}, ratio {ours / theirs:.1f}"
        )
    sys.exit(not all(check.passed for check in report.checks))


if __name__ == "__main__":
    main()
