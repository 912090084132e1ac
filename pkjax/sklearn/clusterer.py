"""A scikit-learn estimator over `pk.fit`."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from pkjax._backend.arrays import cast
from pkjax._checks import as_count
from pkjax.components.distributions.discrete import pick
from pkjax.data.table import as_table
from pkjax.fitting.tables import fit
from pkjax.posterior.posterior import Posterior


class Clusterer(ClusterMixin, BaseEstimator):
    """Finds the clusters in a table, and how many there are, as `pk.fit` does.

    It takes an array, or a pandas, polars or Arrow table. Cells may be missing, and columns may
    hold categories. No column needs scaling.

    Args:
        n_clusters: the number of components, if it is known.
        families: the kind of some columns, by name or position, as for `pk.fit`.
        max_sweeps: the budget of each chain. By default it suits the table's size.
        num_chains: by default 8, or 4 for a long table.
        random_state: an integer, a `RandomState`, or `None` for NumPy's global one.
        verbose: whether to show a progress bar on standard error.

    Attributes:
        labels_: each fitted row's cluster, from 0 for the largest.
        n_clusters_: the number of clusters found.
        clustering_: the `Clustering`, with each row's certainty and each cluster's parameters.
        posterior_: the `Posterior`. Print it to see what was found, and any warnings.

    Examples:
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()[:, None]
        >>> pk.sklearn.Clusterer().fit(x).predict([[9.5], [21.0]]).tolist()
        [1, 0]
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        families: Mapping[str | int, str] | None = None,
        max_sweeps: int | None = None,
        num_chains: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.families = families
        self.max_sweeps = max_sweeps
        self.num_chains = num_chains
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the clusters.

        Args:
            X: the table, with at least two rows.
            y: ignored.

        Returns:
            This estimator.

        Raises:
            ValueError: as `pk.fit` does.
        """
        if self.n_clusters is not None:
            as_count("n_clusters", self.n_clusters)
        posterior = fit(
            self._checked(X, reset=True),
            seed=self._seed(),
            families=self.families,
            clusters=self.n_clusters,
            max_sweeps=self.max_sweeps,
            num_chains=self.num_chains,
            progress=bool(self.verbose),
        )
        if posterior.run.interrupted:  # or a search would go on with a fit that was cut short
            raise KeyboardInterrupt
        self.posterior_, self.clustering_ = posterior, posterior._default_clustering
        self.labels_, self.n_clusters_ = self.clustering_.labels, self.clustering_.num_clusters
        return self

    def predict(self, X: Any) -> Int[np.ndarray, " rows"]:
        """Each row's likeliest cluster.

        Args:
            X: rows with the columns that were fitted.

        Returns:
            Labels like those of `labels_`.
        """
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "rows clusters"]:
        """Each row's probability of each cluster, given that it joins one of them.

        `posterior_.predict` also gives the chance of a cluster not yet seen.

        Args:
            X: rows with the columns that were fitted.

        Returns:
            A column for each cluster. Each row sums to one.
        """
        return self._memberships(self._checked(X))

    def score_samples(self, X: Any) -> Float[np.ndarray, " rows"]:
        """The log of the posterior predictive density.

        Args:
            X: rows with the columns that were fitted.

        Returns:
            One value for each row.
        """
        rows, post = self._checked(X), self._in_float64()
        return post._log_density(post._points(rows, nearest=True)[0], None, None)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`, by which a search compares settings.

        Args:
            X: rows with the columns that were fitted.
            y: ignored.

        Returns:
            The mean log density. Higher is better.
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Any, Int[np.ndarray, " rows"]]:
        """New rows from the posterior predictive, seeded by `random_state`.

        Args:
            n_samples: how many rows.

        Returns:
            The rows, in the type and with the columns that were given, and the cluster of each. A
            column that the fit left out is missing throughout.

        Raises:
            ValueError: if `n_samples` is not a whole number from one.
        """
        check_is_fitted(self)
        random, post = np.random.default_rng(self._seed()), self.posterior_
        rows = post.draw(as_count("n_samples", n_samples), seed=random)
        labels = pick(random, self._memberships(rows), np.arange(n_samples))
        return post._source.widened(rows) if post._source else rows, labels

    def _memberships(self, rows: Any) -> np.ndarray:
        # With no surplus. Far from the data it would leave the clusters nothing but zeros.
        post = self._in_float64()
        post = replace(post, _draws=post._draws._replace(surplus=0 * post.surplus))
        return post._predictive(None).memberships(
            post._points(rows, nearest=True)[0], self.labels_
        )[:, :-1]

    def _in_float64(self) -> Posterior:
        """In float32, a row's last digits would depend on the rows that it came with."""
        return replace(self.posterior_, _draws=cast(self.posterior_._draws, np.float64))

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _checked(self, X: Any, reset: bool = False) -> Any:
        """A table as it is, so that it keeps its names and categories, and else an array."""
        if not reset:
            check_is_fitted(self)
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            # scikit-learn has compared any names on both sides, and otherwise goes by position.
            return X if reset else replace(as_table(X), names=None)
        cells = np.asarray(X, object) if isinstance(X, list | tuple) else X
        is_array = isinstance(cells, np.ndarray) and cells.dtype.kind in "OU"
        has_words = is_array and any(isinstance(cell, str) for cell in cells.flat)
        return validate_data(
            self,
            cells if has_words else X,
            reset=reset,
            dtype=None if has_words else np.float64,
            ensure_all_finite=False if has_words else "allow-nan",
            ensure_min_samples=2 if reset else 1,
        )
