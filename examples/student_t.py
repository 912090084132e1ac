"""A mixture of Student-t distributions, each with its own location, scale and degrees of freedom.

Heavy tails let a cluster keep its outliers. Run it with `python examples/student_t.py`.
"""

import numpy as np
import numpyro.distributions as dist

import pkjax as pk

STUDENT = pk.Custom(
    base={"loc": dist.Normal(0, 10), "scale": dist.LogNormal(0, 0.7), "df": dist.Gamma(2, 0.2)},
    likelihood=lambda loc, scale, df: dist.StudentT(df, loc, scale),
)


def main(num_chains=16, num_warmup=300, num_samples=300):
    rng = np.random.default_rng(0)
    x = np.concatenate([-6 + rng.standard_t(3, 120), 6 + 0.5 * rng.standard_t(3, 80)])

    model = pk.Mixture(pk.DirichletProcess(0.5), STUDENT)
    post = pk.sample(
        model, x, num_chains=num_chains, num_warmup=num_warmup, num_samples=num_samples
    )
    print(post)

    # A slot's number means nothing, so look at each draw's heaviest cluster.
    heaviest = post.weights.argmax(-1)[..., None]
    found = {
        name: np.median(np.take_along_axis(value, heaviest, -1))
        for name, value in post.params.items()
    }
    for name, truth in {"loc": -6, "scale": 1, "df": 3}.items():
        print(f"the heaviest cluster's {name}: {found[name]:.2f} (truly {truth})")
    return found


if __name__ == "__main__":
    main()
