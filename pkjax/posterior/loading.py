"""A saved posterior, opened as the class that it was."""

import os

from pkjax.model import Mixture
from pkjax.posterior.annotated import AnnotatedPosterior
from pkjax.posterior.posterior import Posterior


def load(path: str | os.PathLike[str], model: Mixture | None = None) -> Posterior:
    """The posterior that `Posterior.save` wrote. No code in the file is ever run.

    Args:
        path: the file.
        model: the mixture that was sampled. It is needed only if it holds your own functions, which
            cannot be stored.

    Returns:
        The posterior, which gives the answers that the saved one gave.

    Raises:
        ValueError: if the file is cut off, damaged or of a newer format, or if `model` is needed
            and is missing or differs.
        OSError: if there is no such file.

    Examples:
        >>> import tempfile
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
        >>> post = pk.sample(model, x, num_chains=4, num_samples=200, progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     post.save(f"{folder}/galaxy.nc")
        ...     pk.load(f"{folder}/galaxy.nc").labels.shape
        (4, 200, 82)
    """
    from pkjax.posterior.storage.netcdf import read

    parts = read(path, model)
    return (AnnotatedPosterior if parts.annotation else Posterior)(*parts)
