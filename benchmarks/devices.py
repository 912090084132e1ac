"""Two CPU devices on two cores against one pinned core, and the cost of a checkpoint.

    python -m benchmarks.devices [--draws 20000] [--repeats 3]

Each case runs the galaxy model in a process of its own, since JAX fixes its devices at the start.
The cases take turns, and each keeps its best wall time. Needs Linux and two idle cores.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile

# Cores, which is also the number of devices, and whether to save a checkpoint.
CASES = {
    "one core": (1, False),
    "one core, checkpoint": (1, True),
    "two devices": (2, False),
    "two devices, checkpoint": (2, True),
}


def run_case(name: str, chains: int, draws: int) -> None:
    """Print one measurement as JSON."""
    cores, save = CASES[name]
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    import pkjax as pk
    from pkjax.bench import measure

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", cores)
    model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
    with tempfile.TemporaryDirectory() as folder:
        options = {"num_chains": chains, "num_warmup": draws // 20, "num_samples": draws}
        result = measure(
            model, pk.datasets.galaxy(), checkpoint=folder if save else None, **options
        )
    print(json.dumps(result.to_dict()))


def compare(repeats: int) -> None:
    """Print each case's best run, and the ratios between them."""
    runs: dict[str, list[dict]] = {name: [] for name in CASES}
    for name in [*CASES] * repeats:
        command = [sys.executable, __file__, *sys.argv[1:], "--case", name]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        runs[name].append(json.loads(output))
    seconds = {}
    for name, results in runs.items():
        best = min(results, key=lambda result: result["wall_seconds"])
        seconds[name] = best["wall_seconds"]
        print(
            f"{name:<24}{seconds[name]:7.2f} s{best['cpu_seconds']:7.2f} CPU s"
            f"{best['per_wall_second']['sweeps']:12,.0f} sweeps/s"
        )
    print(f"\nTwo devices give {seconds['one core'] / seconds['two devices']:.2f} times one core.")
    for name in ("one core", "two devices"):
        cost = seconds[f"{name}, checkpoint"] / seconds[name] - 1
        print(f"A checkpoint adds {cost:.1%} on {name}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=256)
    parser.add_argument("--draws", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--case", choices=CASES, help="run this one case, and print JSON")
    arguments = parser.parse_args()
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("this needs two cores")
    if arguments.case:
        run_case(arguments.case, arguments.chains, arguments.draws)
    else:
        compare(arguments.repeats)
