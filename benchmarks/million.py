"""One long column on one core: the time of a sweep beside the C yardstick's, and the memory."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from benchmarks import yardstick

SIGMA, THETA = 0.0, 1.0
CHAINS, SWEEPS = 2, 100
YARDSTICK_SWEEPS = 40


def one_size(n: int) -> tuple[float, int]:
    """Print the figures for `n` rows, and return a sweep's seconds and the peak memory."""
    import pkjax as pk
    from pkjax.bench import measure
    from pkjax.bench.cases import velocities

    x = velocities(n)
    model = pk.Mixture(pk.PitmanYor(SIGMA, THETA), pk.Normal(*yardstick.BASE))
    run = measure(model, x, num_chains=CHAINS, num_warmup=SWEEPS // 2, num_samples=SWEEPS // 2)
    ours = run.cpu_seconds / run.sweeps
    theirs = yardstick.run(x, SIGMA, THETA, YARDSTICK_SWEEPS, 0)[1] / YARDSTICK_SWEEPS
    print(
        f"{n:>9,} rows: a sweep takes {ours * 1e3:.1f} ms against {theirs * 1e3:.1f}, "
        f"ratio {ours / theirs:.2f}; peak memory {run.peak_memory / 2**20:,.0f} MiB; "
        f"{run.capacity} slots; compilation {run.compile_seconds:.1f} s",
        flush=True,
    )
    return ours, run.peak_memory


def main() -> None:
    yardstick.pin_to_one_core()
    # A process for each size, so that each peak of memory is its own.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        small, large = pool.map(one_size, [10**5, 10**6])
    print(f"Ten times the rows: time x{large[0] / small[0]:.1f}, memory x{large[1] / small[1]:.1f}")


if __name__ == "__main__":
    main()
