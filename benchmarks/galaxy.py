"""The galaxy data on one core: `pk.sample` beside the C yardstick, and against the chains."""

import argparse
from statistics import median

from benchmarks import yardstick

yardstick.pin_to_one_core()

import pkjax as pk  # noqa: E402
from pkjax.bench import Report, measure  # noqa: E402
from pkjax.posterior.diagnostics.convergence import ess  # noqa: E402

PRIORS = [(0.0, 1.0), (0.3, 1.0), (0.5, 10.0)]
RUN = {"num_warmup": 200, "num_samples": 2000}
YARDSTICK_SWEEPS = 150_000


def model(sigma: float, theta: float) -> pk.Mixture:
    return pk.Mixture(pk.PitmanYor(sigma, theta), pk.Normal(*yardstick.BASE))


def compare(sigma: float, theta: float, rounds: int) -> None:
    """Alternate the two samplers, and print the medians over the rounds."""
    x, ours, theirs, microseconds = pk.datasets.galaxy(), [], [], []
    for seed in range(rounds):
        ours.append(measure(model(sigma, theta), x, num_chains=128, seed=seed, **RUN))
        traces, seconds = yardstick.run(x, sigma, theta, YARDSTICK_SWEEPS, seed)
        theirs.append({name: ess(trace[:, 200:]) / seconds for name, trace in traces.items()})
        microseconds.append(seconds / YARDSTICK_SWEEPS * 1e6)
    assert all(run.stored_draws == RUN["num_samples"] for run in ours)
    print(
        f"sigma {sigma}, theta {theta}: mean of K {ours[0].mean_num_clusters:.2f}, "
        f"{ours[0].capacity} slots, compilation {ours[0].compile_seconds:.1f} s; a sweep takes "
        f"{median(1e6 / run.per_cpu_second['sweeps'] for run in ours):.1f} µs "
        f"against {median(microseconds):.1f}"
    )
    for name in theirs[0]:
        mine, other = [run.per_cpu_second[name] for run in ours], [run[name] for run in theirs]
        ratios = [a / b for a, b in zip(mine, other, strict=True)]
        print(
            f"  ESS of {name} per CPU second: {median(mine):,.0f} against {median(other):,.0f}, "
            f"ratio {median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--chains", type=int, nargs="*", default=[1, 8, 32, 128, 512])
    options = parser.parse_args()
    for sigma, theta in PRIORS:
        compare(sigma, theta, options.rounds)
    if options.chains:
        x = pk.datasets.galaxy()
        report = Report([measure(model(0.3, 1), x, num_chains=c, **RUN) for c in options.chains])
        print(f"\n{report}\nWrote", *report.write(yardstick.OUT / "galaxy"))


if __name__ == "__main__":
    main()
