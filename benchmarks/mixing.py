"""What overrelaxation does to the galaxy chains: effective samples in 100 sweeps, off and on."""

import numpy as np

import pkjax as pk
from benchmarks.galaxy import PRIORS, RUN, model
from benchmarks.numpyro_routes import densities
from pkjax.kernels import moves
from pkjax.posterior.diagnostics.convergence import ess

FRESH = {moves.move_masses: moves.draw_masses, moves.move_params: moves.update_params}


def fresh(model: pk.Mixture, capacity: int) -> pk.kernels.Kernel:
    """The hybrid sampler, with its masses and parameters drawn afresh in each sweep."""
    usual = pk.kernels.hybrid(model, capacity).moves
    return pk.kernels.Kernel(model, capacity, tuple(FRESH.get(move, move) for move in usual))


def traces(post: pk.Posterior) -> dict[str, list[np.ndarray]]:
    """By what they estimate. Of several, the slowest counts."""
    density = np.moveaxis(densities(post.params | {"weights": post.weights}), -1, 0)
    return {
        "K": [post.num_clusters],
        "largest cluster": [post.largest_cluster],
        "density": list(density),
        "its band": [(at < np.quantile(at, p)) * 1.0 for at in density for p in (0.025, 0.975)],
    }


def main() -> None:
    x = pk.datasets.galaxy()
    for prior in PRIORS:
        for sampler in (fresh, "hybrid"):
            post = pk.sample(
                model(*prior), x, sampler=sampler, num_chains=64, progress=False, **RUN
            )
            figures = [
                f"{name} {min(100 * (ess(trace) or 0.0) / trace.size for trace in some):.1f}"
                for name, some in traces(post).items()
            ]
            print(f"sigma, theta = {prior}, {post.run.sampler}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
