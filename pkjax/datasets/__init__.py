"""Data that ship with the package."""

from importlib.resources import files

import numpy as np

__all__ = ["galaxy"]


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
