"""The counts of the species seen, and their probability under a prior."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Int

from pkjax.priors.base import Prior, Scalar
from pkjax.priors.gibbs import GibbsPrior
from pkjax.priors.levy import LevyPrior

_MOST_DRAWS = 2**31 - 1


class Abundances(NamedTuple):
    """The distinct counts, which are few, and how many species have each."""

    sizes: Int[np.ndarray, " distinct"]
    frequencies: Int[np.ndarray, " distinct"]

    @classmethod
    def of(cls, counts: Any) -> Self:
        """From a count for each species. One of zero is a species not seen."""
        try:
            given = np.asarray(list(counts.values()) if isinstance(counts, Mapping) else counts)
            values = given.astype(float) if given.dtype.kind in "iufO" else None
        except (TypeError, ValueError):
            values = None
        if values is None or values.ndim != 1:
            raise ValueError(
                "counts must be a flat list of numbers, with one for each species. To count a list "
                "of names, pass collections.Counter(names)."
            )
        for fault, where in (
            ("is missing or infinite", ~np.isfinite(values)),
            ("is negative", values < 0),
            ("is fractional", values != np.floor(values)),
        ):
            for place in np.flatnonzero(where)[:1]:
                raise ValueError(
                    f"The count {values[place]:g}, at position {place}, {fault}. Each must be the "
                    "whole number of times that a species was seen, and not a share or a rate."
                )
        if not 0 < values.sum() <= _MOST_DRAWS:
            raise ValueError(
                f"counts must sum to between 1 and {_MOST_DRAWS:,}, but sum to {values.sum():,.0f}."
            )
        return cls(*np.unique(values[values > 0].astype(np.int32), return_counts=True))

    @property
    def num_draws(self) -> int:
        return int(self.sizes @ self.frequencies)

    @property
    def num_species(self) -> int:
        return int(self.frequencies.sum())

    @property
    def counts(self) -> Int[np.ndarray, " species"]:
        return np.repeat(self.sizes, self.frequencies)

    def log_probability(self, prior: Prior, latent: Scalar | None) -> Scalar:
        """Up to a constant. A `LevyPrior`'s is joint with its latent, which is dear to sum out."""
        sizes = self.sizes.astype(float)
        if isinstance(prior, LevyPrior):
            log_u = prior.log_u(latent)
            moments = prior.log_moment(log_u, jnp.asarray(sizes))
            return (self.frequencies * moments).sum() - prior.laplace_exponent(log_u)
        if isinstance(prior, GibbsPrior):
            blocks = gammaln(sizes - prior.sigma) - gammaln(1 - prior.sigma) - gammaln(sizes)
            level = prior.log_level(jnp.int32(self.num_species), self.num_draws)
            return level + (self.frequencies * blocks).sum()
        return prior.log_relative_eppf(jnp.asarray(self.counts), self.num_draws)
