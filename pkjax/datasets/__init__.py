"""Data that ship with the package."""

from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["galaxy", "penguins"]


def galaxy() -> np.ndarray:
    """The velocities of 82 galaxies in the Corona Borealis region, in 1000 km/s.

    From Postman, Huchra and Geller (1986) and Roeder (1990), as R's MASS package has them.
    MASS notes that its 78th value, 26.690, should read 26.960; it is kept so that results
    compare with R's.

    Returns:
        An array of 82 numbers, in rising order.
    """
    with files(__name__).joinpath("galaxy.csv").open() as file:
        return np.loadtxt(file, skiprows=1) / 1000


def penguins() -> "pd.DataFrame":
    """Measurements of 344 adult penguins of three species, near Palmer Station, Antarctica.

    They were collected by Kristen Gorman and the Palmer Station LTER (Gorman, Williams and Fraser
    2014), and are as R's palmerpenguins package has them (Horst, Hill and Gorman), under CC0.

    Returns:
        A table with the columns `species`, `island`, `bill_length_mm`, `bill_depth_mm`,
        `flipper_length_mm`, `body_mass_g`, `sex` and `year`. Two birds were not measured, and
        eleven have no `sex`.
    """
    import pandas as pd

    with files(__name__).joinpath("penguins.csv").open() as file:
        return pd.read_csv(file)
