"""Score `Posterior.impute` on the penguins: python -m benchmarks.imputation

A tenth of the cells are blanked at random, five times over. An error is the root mean square over
the blanked measurements, each in its column's standard deviations, as a share of the error of
column means.
"""

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import pkjax as pk

MEASUREMENTS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
BLANKINGS = 5


def errors(penguins: pd.DataFrame, seed: int) -> dict[str, float]:
    blanked = penguins.mask(np.random.default_rng(seed).random(penguins.shape) < 0.1)
    truth, seen = penguins[MEASUREMENTS], blanked[MEASUREMENTS]
    standard = (seen - seen.mean()) / seen.std()

    def by_peer(imputer: KNNImputer | IterativeImputer) -> pd.DataFrame:
        filled = imputer.set_output(transform="pandas").fit_transform(standard)
        return filled * seen.std() + seen.mean()

    def error(filled: pd.DataFrame) -> float:
        misses = ((filled[MEASUREMENTS] - truth) / truth.std()).to_numpy()[seen.isna()]
        return float(np.sqrt(np.mean(misses**2)))

    filled = {
        "pkjax": pk.fit(seen, progress=False).impute(),
        "with species and sex": pk.fit(blanked, progress=False).impute(),
        "IterativeImputer": by_peer(IterativeImputer(max_iter=50)),
        "KNNImputer": by_peer(KNNImputer()),
    }
    return {name: error(own) / error(seen.fillna(seen.mean())) for name, own in filled.items()}


def main() -> None:
    penguins = pk.datasets.penguins()[[*MEASUREMENTS, "species", "sex"]].dropna(subset=MEASUREMENTS)
    found = pd.DataFrame([errors(penguins, seed) for seed in range(BLANKINGS)])
    found.loc["mean"] = found.mean()
    print(found.round(3).rename_axis("seed").to_string())


if __name__ == "__main__":
    main()
