"""The result of a run, and every question that it answers."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from pkjax._checks import as_count, as_probability
from pkjax._wording import counted
from pkjax.components.base import Component
from pkjax.components.regression import LinearRegression
from pkjax.components.rows import values_of
from pkjax.components.units import Units
from pkjax.data.annotation import Annotation
from pkjax.data.table import check_order
from pkjax.model import Mixture
from pkjax.posterior.atoms import Sampled
from pkjax.posterior.clustering import merging
from pkjax.posterior.clustering.clustering import Clustering
from pkjax.posterior.clustering.leaves import SomeRows, leaves_of
from pkjax.posterior.clustering.similarity import similarity
from pkjax.posterior.clustering.tree import Tree, tree_of
from pkjax.posterior.columns import Column, columns_of
from pkjax.posterior.diagnostics.summary import Summary, summarise, summarise_fit
from pkjax.posterior.draws import Draws, RunInfo, Traces
from pkjax.posterior.predictive.conditional import Conditional
from pkjax.posterior.predictive.covariates import with_absent_columns
from pkjax.posterior.predictive.density import Pointwise, Predictive, Values
from pkjax.posterior.predictive.imputation import imputed
from pkjax.posterior.predictive.marginal import Marginal
from pkjax.posterior.predictive.new_rows import new_rows
from pkjax.posterior.predictive.unoccupied import with_unoccupied
from pkjax.posterior.storage.source import Source
from pkjax.priors.base import Prior

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from pkjax.posterior.clustering.point_estimate import PointEstimate
    from pkjax.posterior.diagnostics.verdict import Verdict

_MOST_POINTWISE = 2**28  # values in the table of every row's log-likelihood in every draw
_BAND_DRAWS = 2**12
_JUDGED_DRAWS = 64  # of each chain, and
_JUDGED_ROWS = 64  # the rows at which their densities are compared


class Band(NamedTuple):
    """The ends of a central credible interval at each point.

    Attributes:
        lower: the lower end at each point.
        upper: the upper end at each point.
    """

    lower: Any
    upper: Any


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of `pk.fit` or `pk.sample`. Arrays lead with (chain, draw), in the user's units.

    `labels`, `params`, `weights` and `surplus` hold the *stored* draws: all that were kept, or
    those in `stored_draws` if all would not fit the memory budget. Slots are numbered afresh
    in each draw. Methods use every stored draw unless they say otherwise, and `max_draws`
    makes them use that many, spread evenly over the chains.

    Attributes:
        model: the mixture that was sampled.
        data: the rows, encoded as one float64 array.
        run: the sampler, its settings and its timings.

    Examples:
        >>> import pkjax as pk
        >>> x = pk.datasets.galaxy()
        >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
        >>> post = pk.sample(model, x, num_chains=4, num_samples=200, progress=False)
        >>> post.num_clusters.shape, post.density([10, 20, 30]).shape, post.partition().labels.shape
        ((4, 200), (3,), (82,))
    """

    model: Mixture
    data: np.ndarray
    _units: Units
    _traces: Traces
    _draws: Draws
    run: RunInfo
    _source: Source | None = None
    _annotation: Annotation | None = None

    @staticmethod
    def from_states(kernel: Any, x: Any, states: Any, *, seed: Any = 0) -> "Posterior":
        """A posterior from chains that you ran yourself, as with `lax.scan` under `vmap`.

        Args:
            kernel: the kernel of `pk.kernels` that made the states.
            x: the rows that it was given, or the table from which they were encoded.
            states: its states after warm-up, with every array led by (chain, draw).
            seed: an integer or a JAX key, for the surplus of a sampler that does not keep it.

        Returns:
            A `Posterior`, like that of `pk.sample`.

        Raises:
            ValueError: if the states do not suit the kernel or the rows, or any has no free slot.
        """
        from pkjax.posterior.states import parts_of_states

        return Posterior(*parts_of_states(kernel, x, states, seed))

    @property
    def num_clusters(self) -> Int[np.ndarray, "chain draw"]:
        """The number of components in every kept draw, before any are merged."""
        return self._traces.num_clusters

    @property
    def largest_cluster(self) -> Int[np.ndarray, "chain draw"]:
        """The size of the largest cluster in every kept draw."""
        return self._traces.largest_cluster

    @property
    def hyperparameters(self) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        """Every kept draw of each unknown number, the prior's and the base's."""
        return self._traces.hyperparameters

    @property
    def rates(self) -> dict[str, Float[np.ndarray, "chain draw"]]:
        """The acceptance rates of the sampler's moves in every kept draw, if it has any."""
        return self._traces.rates

    @property
    def stored_draws(self) -> Int[np.ndarray, " stored"]:
        """Which of each chain's kept draws are stored whole."""
        return self._draws.index

    @property
    def labels(self) -> Int[np.ndarray, "chain stored rows"]:
        """Each row's slot, in the narrowest integer type that holds it."""
        return self._draws.labels

    @property
    def weights(self) -> Float[np.ndarray, "chain stored slots"]:
        """Each slot's weight, zero where it is empty. With `surplus` they sum to one."""
        return self._draws.weights

    @property
    def surplus(self) -> Float[np.ndarray, "chain stored"]:
        """The weight of all the clusters that no row has joined."""
        return self._draws.surplus

    @cached_property
    def params(self) -> dict[str, Float[np.ndarray, "chain stored slots ..."]]:
        """Each slot's parameters, by name. Those of an empty slot mean nothing."""
        return self._draws.users_params(self.model.component, self._units)

    def summary(self) -> Summary:
        """What was found, the diagnostics, and any warnings.

        Returns:
            A `Summary`, which is what `print(post)` shows. Its `warnings` is empty for a healthy
            run.
        """
        return self._summary()

    def _summary(self, lines: np.ndarray | None = None) -> Summary:
        """Warnings name rows by their `lines` in a file, if those are given."""
        if self.run.fit is None:
            return summarise(self.model, self._traces, self._draws, self.run)
        found = self._default_clustering
        summary = summarise_fit(
            self.model, self._traces, self._draws, self.run, found, self._verdict, lines
        )
        summary.notes[:0] = self._other_cuts()
        return summary

    def __repr__(self) -> str:
        return repr(self.summary())

    def density(
        self, points: Any, *, log: bool = False, max_draws: int | None = None, group: Any = None
    ) -> Any:
        """The posterior predictive density at one point or at many, the surplus's share included.

        For a discrete family it is a probability, and for a regression it is the density of
        the response given the covariates.

        Args:
            points: a number, a list of numbers, one row or a table, in the form of the data.
            log: whether to give the logarithm.
            max_draws: how many stored draws to use, spread evenly over the chains. By default all.
            group: after a fit with `groups`, the group's name, or a list of one for each point. By
                default a group not yet seen.

        Returns:
            A number for one point, or else an array with an entry for each.

        Raises:
            ValueError: if the points have other columns than the data, or a bad cell.

        Examples:
            >>> import pkjax as pk
            >>> x = pk.datasets.galaxy()
            >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
            >>> post = pk.sample(model, x, num_chains=4, num_samples=200, progress=False)
            >>> bool(post.density(20.0) > post.density(14.0))
            True
        """
        x, shape = self._points(points, group)
        found = self._log_density(x, max_draws, group).reshape(shape)
        return found[()] if log else np.exp(found)

    def _log_density(self, x: np.ndarray, max_draws: int | None, group: Any) -> np.ndarray:
        def answer(post: Posterior, x: np.ndarray) -> np.ndarray:
            values = post._predictive(max_draws).log_densities(x)
            return np.concatenate([_log_mean_exp(strip) for strip in values])

        return self._by_group(x, group, answer)

    def density_band(
        self, points: Any, prob: float = 0.95, *, max_draws: int | None = None, group: Any = None
    ) -> Band:
        """The central interval that holds `prob` of the draws' densities, point by point.

        Args:
            points: a number, a list of numbers, one row or a table, in the form of the data.
            prob: the probability that the interval holds.
            max_draws: how many stored draws to use. By default 4,000 to 8,000.
            group: after a fit with `groups`, the group's name, or a list of one for each point. By
                default a group not yet seen.

        Returns:
            The `lower` and `upper` ends, each with an entry for each point.

        Raises:
            ValueError: if the points have other columns than the data, or a bad cell, or if `prob`
                is not in (0, 1).
        """
        x, shape = self._points(points, group)

        def answer(post: Posterior, x: np.ndarray) -> np.ndarray:
            return _ends(map(np.exp, post._predictive(max_draws).log_densities(x)), prob)

        ends = self._for_a_band(max_draws)._by_group(x, group, answer, drawn=True)
        return Band(*ends.T.reshape(2, *shape))

    def conditional_mean(
        self,
        covariates: Any,
        *,
        column: str | int | None = None,
        max_draws: int | None = None,
        group: Any = None,
    ) -> Any:
        """The posterior mean of one column given some others, or of a regression's response.

        Args:
            covariates: a table of some other columns, by name, or with no names of all of them.
            column: its name or position. By default the one that `covariates` lacks.
            max_draws: how many stored draws to use. By default 1,024, or for a regression all.
            group: after a fit with `groups`, the group's name, or a list of one for each point. By
                default a group not yet seen.

        Returns:
            A number for one point, or else an array with an entry for each. For a category that is
            no number, a last axis has the chance of each level.

        Raises:
            ValueError: if the fit lacks the column or one of the covariates.
        """
        if not self._is_regression:
            return self._of_joint(covariates, column, max_draws, group, Conditional.mean)
        x, shape = self._covariates(covariates, group)

        def answer(post: Posterior, x: np.ndarray) -> np.ndarray:
            return np.concatenate([strip.mean(0) for strip in post._predictive(max_draws).means(x)])

        return self._by_group(x, group, answer).reshape(shape)[()]

    def conditional_mean_band(
        self,
        covariates: Any,
        prob: float = 0.95,
        *,
        column: str | int | None = None,
        max_draws: int | None = None,
        group: Any = None,
    ) -> Band:
        """The central interval that holds `prob` of the draws' mean responses, point by point.

        Args:
            covariates: as for `conditional_mean`.
            prob: the probability that the interval holds.
            column: as for `conditional_mean`.
            max_draws: how many stored draws to use. By default 1,024, or for a regression 4,000 to
                8,000.
            group: after a fit with `groups`, the group's name, or a list of one for each point. By
                default a group not yet seen.

        Returns:
            The `lower` and `upper` ends, each with an entry for each point.

        Raises:
            ValueError: as `conditional_mean` does, or if `prob` is not in (0, 1).
        """
        if not self._is_regression:
            band = partial(Conditional.band, prob=as_probability(prob))
            return Band(*self._of_joint(covariates, column, max_draws, group, band, is_band=True))
        x, shape = self._covariates(covariates, group)

        def answer(post: Posterior, x: np.ndarray) -> np.ndarray:
            return _ends(post._predictive(max_draws).means(x), prob)

        ends = self._for_a_band(max_draws)._by_group(x, group, answer, drawn=True)
        return Band(*ends.T.reshape(2, *shape))

    def cdf(
        self,
        points: Any,
        column: str | int | None = None,
        *,
        covariates: Any = None,
        max_draws: int | None = None,
        group: Any = None,
    ) -> Any:
        """The posterior predictive probability that a new cell is no higher than each point.

        Args:
            points: a number or an array of numbers. For a regression they may be whole rows.
            column: its name, or its position among the fitted columns, if there are several.
            covariates: the other cells that are given, as for `conditional_mean`: one row, or one
                for each point.
            max_draws: how many stored draws to use. By default up to 16,384, or with covariates
                1,024.
            group: after a fit with `groups`, the group's name. By default a group not yet seen.

        Returns:
            Probabilities, in the shape of `points`.

        Raises:
            ValueError: for a column of categories, a covariate, or a family with no cdf.
        """
        return self._in_group(group)._law(column, covariates, max_draws).cdf(points, covariates)

    def quantile(
        self,
        q: Any,
        column: str | int | None = None,
        *,
        covariates: Any = None,
        max_draws: int | None = None,
        group: Any = None,
    ) -> Any:
        """The least value at which `cdf` reaches `q`: two of them bound a new cell.

        Args:
            q: a number between 0 and 1, or an array of them.
            column: as for `cdf`.
            covariates: rows of the other cells that are given, against which `q` is broadcast.
            max_draws: as for `cdf`.
            group: after a fit with `groups`, the group's name. By default a group not yet seen.

        Returns:
            Values in the column's units, in the shape of `q`. Counts and ratings are whole.

        Raises:
            ValueError: as `cdf` does, or if `q` is not between 0 and 1.
        """
        return self._in_group(group)._law(column, covariates, max_draws).quantile(q, covariates)

    def draw(self, n: int, *, seed: Any = 0, covariates: Any = None, group: Any = None) -> Any:
        """New rows from the posterior predictive, each independent of the others.

        Args:
            n: how many rows.
            seed: an integer, a JAX key or a NumPy generator.
            covariates: for a regression, one row of covariates or `n`. By default they are
                picked at random from the data's.
            group: after a fit with `groups`, the group's name. By default a group not yet seen.

        Returns:
            A table of the type that was fitted, with the columns that were fitted. Its cells are
            rounded as the model takes the data's to be, and none is missing.

        Raises:
            ValueError: for a bad `n` or seed, or covariates that do not suit the model.
        """
        source, columns = self._source_and_columns()
        return source.like(columns, new_rows(self._in_group(group)._sampled, n, seed, covariates))

    def impute(self, *, max_draws: int | None = None) -> Any:
        """The table that was fitted, with each missing cell's posterior mean in its place.

        A missing category gets its likeliest level. Every other cell is as it was, and so is any
        column that was left out of the fit, though a saved posterior has those blank.

        Args:
            max_draws: how many stored draws to use. By default it falls as the gaps grow many.

        Returns:
            A new table of the same type, with the same rows, columns and index.

        Raises:
            ValueError: if a family of your own has missing cells, and no `cluster_laws`.
        """
        source, columns = self._source_and_columns()
        return source.filled(columns, imputed(self._sampled, max_draws))

    def similarity(
        self, rows: Any = None, *, max_draws: int | None = None, merge: bool | None = None
    ) -> Float[np.ndarray, "rows rows"]:
        """The probability that each two rows share a cluster, for at most 10,000 rows.

        Args:
            rows: indices, a slice or a mask. By default every row.
            max_draws: how many stored draws to use. By default at most 2e10 / rows² (50,000 for 632
                rows), though no fewer than 1,000.
            merge: whether first to join, in each draw, the components that overlap and that no
                valley parts. By default true after `pk.fit`, unless `clusters` was given.

        Returns:
            A symmetric matrix with ones on its diagonal.

        Raises:
            ValueError: for more than 10,000 rows, or rows that are not in the data.
        """
        return similarity(self._merged if self._merges(merge) else self._draws, rows, max_draws)

    def partition(
        self,
        loss: str = "vi",
        *,
        clusters: int | None = None,
        prob: float = 0.95,
        max_draws: int | None = None,
        merge: bool | None = None,
    ) -> Clustering:
        """The clustering of least expected loss, found by search, with its uncertainty.

        After `pk.fit` it is kept like the draws, even at some loss: doubtful rows are not set
        apart, and clusters that most draws have are not run together.

        Args:
            loss: "vi", the variation of information, or "binder", which counts the pairs of rows
                misplaced.
            clusters: how many to have, by a cut of the tree of components that `plot("tree")`
                draws. It takes the place of `merge`.
            prob: the probability that the credible ball holds.
            max_draws: how many stored draws to use. By default large problems use only some, and
                the result says how many.
            merge: whether first to join, in each draw, the components that overlap and that no
                valley parts. By default true after `pk.fit`, unless `clusters` was given.

        Returns:
            A `Clustering`, whose `labels` has one label for each row.

        Raises:
            ValueError: for a bad argument, or if merging is asked of a family that cannot be
                merged.

        Examples:
            >>> import pkjax as pk
            >>> x = pk.datasets.galaxy()
            >>> model = pk.Mixture(pk.PitmanYor(0.3, 1.0), pk.Normal(20, 0.01, 2, 1))
            >>> post = pk.sample(model, x, num_chains=4, num_samples=200, progress=False)
            >>> labels = post.partition().labels
            >>> bool(labels[0] == labels[1]), bool(labels[0] == labels[-1])
            (True, False)
        """
        return self._partition(loss, prob, max_draws, merge, clusters)

    def _partition(
        self, loss: str, prob: float, max_draws: int | None, merge: Any, clusters: int | None
    ) -> Clustering:
        from pkjax.posterior.clustering.partition import best_clustering

        if max_draws is None and self.run.fit:  # whose wait should be for the chains
            max_draws = int(np.clip(2**20 // len(self.data), 100, 1000))
        best = partial(best_clustering, self._sampled, loss, as_probability(prob), max_draws)
        of_components = partial(best, *self._to_show(merged=False))
        if clusters is not None:
            size = as_count("clusters", clusters)
            if self.run.fit and self._default_clustering.num_clusters == size:
                return self._partition(loss, prob, max_draws, None, None)
            draws, estimate = self._to_show(merged=False)
            found = best(self._tree.cut(draws, size), estimate._replace(size=size))
        elif self._merges(merge):
            found = best(*self._to_show(merged=True))
        else:
            return of_components()
        is_scattered = np.bincount(found.labels, self._tree.scattered[self._tree.leaves] - 0.5) > 0
        scattered = tuple(np.flatnonzero(is_scattered).tolist())
        return replace(found, scattered=scattered, _unmerged=of_components)

    def _to_show(self, merged: bool) -> tuple[Draws, "PointEstimate"]:
        from pkjax.posterior.clustering.point_estimate import PointEstimate

        size = self.model.prior.most_clusters if self.run.fit and not merged else None
        return self._merged if merged else self._draws, PointEstimate(
            size, not self.run.fit, self._known
        )

    def predict(
        self,
        new: Any,
        clustering: Clustering | None = None,
        *,
        max_draws: int | None = None,
        group: Any = None,
    ) -> Float[np.ndarray, "*points clusters"]:
        """Each new point's probability of joining each cluster, and in the last column a new one.

        A point that joins a drawn cluster is shared among the clusters as that one's rows are.
        Cells may be missing, and so may whole columns. After `pk.fit`, a cell beyond its column's
        scale counts as the scale's end, and an unseen category as missing.

        Args:
            new: one row or a table, in the form of the data.
            clustering: the clusters to choose among. By default those of `partition()`.
            max_draws: how many stored draws to use, spread evenly over the chains. By default all.
            group: after a fit with `groups`, the group's name, or a list of one for each point. By
                default a group not yet seen.

        Returns:
            A row for each point, which sums to one.

        Raises:
            ValueError: if the points have other columns than the data, or a bad cell, or if
                `clustering` is of other rows.
        """
        if self.model.component.columns and not self.model.component.covariate_places(self.data):
            _check_order(new, group)
            new = with_absent_columns(new, *self._names)
        x, shape = self._points(new, group, nearest=True)
        found = self._memberships(x, self._clustering(clustering), max_draws, group)
        return found.reshape(*shape, -1)

    def log_likelihood(self) -> Float[np.ndarray, "chain stored"]:
        """The log density of the data under each stored draw, the labels summed out.

        Returns:
            An array of shape (chain, stored draw).
        """
        totals = (self._total(strip, rows) for rows, strip in self._pointwise(None))
        return sum(totals, np.zeros(1)).reshape(self.surplus.shape)

    def lpml(self, *, pointwise: bool = False, max_draws: int | None = None) -> Any:
        """The log pseudo-marginal likelihood, Σ log p(row | the other rows). Higher is better.

        Each term is the harmonic mean of the row's density, with the labels summed out and any
        cluster that the row has to itself returned to the surplus.

        Args:
            pointwise: whether to give each row's term in place of their sum.
            max_draws: how many stored draws to use, spread evenly over the chains. By default all.

        Returns:
            The sum, or with `pointwise` an array with an entry for each row.
        """
        terms = np.empty(len(self.data))
        for rows, strip in self._pointwise(max_draws, leave_out=True):
            terms[rows] = -_log_mean_exp(-strip)
        return terms if pointwise else float(self._total(terms))

    def waic(self, *, pointwise: bool = False, max_draws: int | None = None) -> Any:
        """WAIC on the scale of `lpml`, where higher is better; times -2 it is a deviance.

        Each row's term is the log of its mean density less the variance of its log density,
        with the labels summed out.

        Args:
            pointwise: whether to give each row's term in place of their sum.
            max_draws: how many stored draws to use, spread evenly over the chains. By default all.

        Returns:
            The sum, or with `pointwise` an array with an entry for each row.
        """
        terms = np.empty(len(self.data))
        for rows, strip in self._pointwise(max_draws):
            terms[rows] = _log_mean_exp(strip) - strip.var(0)
        return terms if pointwise else float(self._total(terms))

    def plot(
        self,
        kind: str | None = None,
        ax: "Axes | None" = None,
        *,
        names: Sequence[str] | None = None,
        clustering: Clustering | None = None,
        quantity: str = "num_clusters",
        column: str | int | None = None,
        given: str | int | None = None,
    ) -> Any:
        """Draw the data, the number of clusters, the similarity matrix and the traces.

        Args:
            kind: "data", "num_clusters", "similarity", "trace", "tree" or "regression". By default
                the first four.
            ax: the matplotlib axis on which to draw one `kind`. By default a new one.
            names: names for the data's columns, in place of their own.
            clustering: the clusters to colour and order by. By default those of `partition()`.
            quantity: what a trace shows: "num_clusters", "largest_cluster", "log_likelihood" or the
                name of a hyperparameter.
            column: what a regression plot predicts. By default the last column.
            given: from what it does so. By default the first other column.

        Returns:
            The matplotlib figure, or the axis if a `kind` was given.

        Raises:
            ValueError: for an unknown `kind` or `quantity`.
        """
        from pkjax.posterior.plots.figure import plot

        shown, clustering = self._plotted(clustering)
        return plot(shown, kind, ax, names, clustering, quantity, (column, given))

    def to_datatree(self, *, log_likelihood: bool = False) -> "xr.DataTree":
        """The draws in ArviZ's layout.

        Args:
            log_likelihood: whether to add every row's log-likelihood, which `arviz.loo` needs.

        Returns:
            An `xarray.DataTree`, which ArviZ 1 takes. For any version, write it with its
            `to_netcdf`, and open that with `arviz.from_netcdf`.

        Raises:
            ValueError: if the log-likelihood would hold more than 2²⁸ values.
        """
        from pkjax.posterior.storage.netcdf import Parts, to_tree

        table = None
        if log_likelihood:
            copies = self._copies
            if (size := self.surplus.size * int(copies.sum())) > _MOST_POINTWISE:
                raise ValueError(
                    f"The pointwise log-likelihood would hold {size:,} values, and the "
                    f"limit is {_MOST_POINTWISE:,}. Use lpml() or waic(), which never store it."
                )
            table = np.empty((self.surplus.size, len(self.data)))
            for rows, strip in self._pointwise(None):
                table[:, rows] = strip
            table = np.repeat(table, copies, 1).reshape(*self.surplus.shape, -1)
        return to_tree(Parts(*self._fields), table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `pk.load` and ArviZ open. A crash leaves any old file whole.

        Args:
            path: where to write, such as "fit.nc". A file that is there is replaced.

        Raises:
            OSError: if the file cannot be written.
        """
        from pkjax.posterior.storage.netcdf import Parts, write

        write(Parts(*self._fields), path)

    @property
    def _fields(self) -> tuple:
        return tuple(getattr(self, field.name) for field in fields(self))

    @property
    def _sampled(self) -> Sampled:
        return Sampled(
            self.model.component, self.data, self._units, self._draws, self.hyperparameters
        )

    def _source_and_columns(self) -> tuple[Source, list[Column]]:
        columns = columns_of(self.model.component, self.data, as_given=True)
        return self._source or Source.standing_in(self.model.component, self.data, columns), columns

    def _points(
        self, points: Any, group: Any = None, nearest: bool = False
    ) -> tuple[np.ndarray, tuple[int, ...]]:
        """What `pk.fit` guessed of a column must not refuse a new row, so that may have gaps."""
        _check_order(points, group)
        component = self.model.component
        component = component.allowing_gaps() if nearest or self.run.fit else component
        table = self._source.in_fitted_order(points) if self._source else points
        x = component.encode_like(table, self.data, nearest and self.run.fit is not None)
        width = x[0].size if table is points else max(x[0].size, np.size(points) // len(x))
        return x, _answer_shape(points, len(x), width)

    def _for_a_band(self, max_draws: int | None) -> Self:
        """Some of the draws, each with the atoms that no row has joined."""
        most = _BAND_DRAWS if max_draws is None else as_count("max_draws", max_draws)
        some = self._thinned(None, max(self.surplus.size // most, 1))
        prior, counts = some._partitioned()
        draws = with_unoccupied(prior, some._draws, counts, self.hyperparameters)
        return replace(some, _draws=draws)

    def _partitioned(self) -> tuple[Prior, Int[np.ndarray, "chain stored slots"]]:
        """The prior of the weights, and the sizes of the clusters as it sees them."""
        return self.model.prior, self._draws.sizes()

    def _covariates(self, covariates: Any, group: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        _check_order(covariates, group)
        component = self.model.component
        x = component.encode_covariates(covariates, self.data)
        return x, _answer_shape(covariates, len(x), x[0].size - 1)

    @property
    def _is_regression(self) -> bool:
        return isinstance(self.model.component, LinearRegression)

    @property
    def _names(self) -> tuple[list[str], set[str]]:
        """The columns that were fitted, and those that were left out."""
        fitted = [own.name for own in self.model.component.describe_columns(self.data)]
        return fitted, set(self._source.names if self._source else ()) - {*fitted}

    def _law(self, column: str | int | None, covariates: Any, max_draws: int | None) -> Any:
        if covariates is None or self.model.component.covariate_places(self.data):
            return Marginal(self._sampled, column, max_draws)
        left_out, is_fit = self._names[1], self.run.fit is not None
        return Conditional(self._sampled, column, covariates, max_draws, left_out, is_fit)

    def _of_joint(
        self,
        covariates: Any,
        column: Any,
        max_draws: int | None,
        group: Any,
        answer: Callable,
        is_band: bool = False,
    ) -> Any:
        _check_order(covariates, group)
        if self.model.component.covariate_places(self.data):
            raise ValueError(
                "A regression inside a Product has no conditional mean. Use quantile()."
            )
        x = self._law(column, covariates, max_draws).rows(covariates)
        found = self._by_group(
            x, group, lambda post, x: answer(post._law(column, covariates, max_draws), x), is_band
        )
        at = np.s_[:] if _answer_shape(covariates, len(x), x.shape[1] - 1) else 0
        return (found[at, 0], found[at, 1]) if is_band else found[at]

    def _predictive(self, max_draws: int | None) -> Predictive:
        return Predictive(
            self.model.component, self._units, self._draws, max_draws, self.hyperparameters
        )

    # These differ where the rows have groups, known classes or weights.

    def _in_group(self, group: Any, drawn: bool = False) -> "Posterior":
        """With one group's weights in place of the shared ones: their means, or `drawn` ones."""
        if group is not None:
            raise ValueError(f"This fit had no groups=, so it has no group {group!r:.60}.")
        if drawn or not self.model.prior.surplus_may_vanish:
            return self
        return replace(self, _draws=self._averaged)

    @cached_property
    def _averaged(self) -> Draws:
        sizes = self._annotation.sizes if self._annotation else None
        rows = len(self.data) if sizes is None else sizes[0, 0].sum()
        return self._with_mean_surplus(self.model.prior, rows)

    def _with_mean_surplus(self, prior: Prior, assigned: Any) -> Draws:
        """The draws for an answer that is a mean over them, where `prior` has `assigned` so many.

        A finite mixture may have an empty component in one draw of a million. Yet far from the
        data, that draw holds all the density.
        """
        at = np.s_[: len(self.surplus), self.stored_draws]
        values = {name: self.hyperparameters[name][at] for name in prior.hyperpriors}
        occupied = np.count_nonzero(self.weights, -1)
        return self._draws.with_surplus(prior.mean_surplus(occupied, assigned, values))

    def _by_group(
        self, x: np.ndarray, group: Any, answer: Callable[..., np.ndarray], drawn: bool = False
    ) -> np.ndarray:
        """`answer(posterior, points)`, for points that share a group or have one each."""
        return answer(self._in_group(group, drawn), x)

    def _memberships(
        self, x: np.ndarray, clustering: Clustering, max_draws: int | None, group: Any
    ) -> Float[np.ndarray, "points clusters"]:
        return self._in_group(group)._predictive(max_draws).memberships(x, clustering.labels)

    def _pointwise(self, max_draws: int | None, leave_out: bool = False) -> Pointwise:
        """Some of the data's rows after others, each with its log density in each draw."""
        predictive = self._predictive(max_draws)
        loners = predictive.loners() if leave_out else None
        return predictive.of_rows(self.data, np.arange(len(self.data)), loners)

    @property
    def _unweighted(self) -> "Posterior":
        """With a row for each copy of a weighted row, or for as many as describe them."""
        return self

    def _plotted(self, clustering: Clustering | None) -> tuple["Posterior", Clustering | None]:
        return self, clustering

    @property
    def _known(self) -> np.ndarray | None:
        return self._annotation.fitted_known if self._annotation else None

    @property
    def _copies(self) -> Int[np.ndarray, " rows"]:
        weights = self._annotation.weights if self._annotation else None
        return np.ones(len(self.data), int) if weights is None else weights

    def _total(self, terms: np.ndarray, rows: Any = np.s_[:]) -> Any:
        """The sum over the copies of `rows`, of which each has a term on the last axis."""
        copies = self._copies[rows]
        return (np.where(copies > 0, terms, 0) * copies).sum(-1)

    def _thinned(self, chains: int | None, stride: int) -> Self:
        return replace(self, _draws=self._draws.thinned(chains, stride))

    def _merges(self, merge: bool | None) -> bool:
        if not isinstance(merge, bool | np.bool_ | None):
            raise ValueError(f"merge must be True or False, but is {merge!r}.")
        return bool(self.run.fit and self.run.fit.merge) if merge is None else bool(merge)

    def _working(self, most_rows: int) -> tuple[Component, np.ndarray]:
        """The component and some evenly spread rows, in the units of the stored parameters."""
        component, rows = self.model.component, self.data[:: -(-len(self.data) // most_rows)]
        return component.in_units(self._units), self._units.apply(
            values_of(component.as_data(rows))
        )

    @cached_property
    def _merged(self) -> Draws:
        return self._tree.whole(merging.merged(self._draws, *self._working(1), self._known))

    @cached_property
    def _tree(self) -> Tree:
        component = self.model.component
        some = SomeRows.of(component, self._units, self.data)
        leaves = leaves_of(self._draws, component.in_units(self._units), some, self._known)
        return tree_of(leaves, columns_of(component, self.data))

    def _other_cuts(self) -> list[str]:
        """A line on any cut of the tree that is nearly as good as the one shown."""
        shown = self._default_clustering.num_clusters
        cuts = [k for k in self._tree.near_cuts() if k != shown] if self._merges(None) else []
        if not cuts:
            return []
        sizes = " or ".join([*map(str, cuts[:-1]), counted(cuts[-1], "cluster")])
        return [
            f"A cut into {sizes} is nearly as good: see "
            f"partition(clusters={cuts[0]}) and plot('tree')."
        ]

    @cached_property
    def _verdict(self) -> "Verdict":
        from pkjax.posterior.diagnostics.verdict import Verdict

        some = self._draws.thinned(None, -(-len(self.stored_draws) // _JUDGED_DRAWS))
        densities = merging.log_densities(some, *self._working(_JUDGED_ROWS))
        draws, estimate = self._to_show(self._merges(None))
        return Verdict.of(draws, densities, estimate)

    @cached_property
    def _default_clustering(self) -> Clustering:
        return self.partition()

    def _clustering(self, given: Clustering | None) -> Clustering:
        if given is None:
            return self._default_clustering
        if not isinstance(given, Clustering) or len(given.labels) != len(self.data):
            raise ValueError("clustering must be what partition() gave for the same rows.")
        return given


def _check_order(points: Any, group: Any) -> None:
    if hasattr(points, "iloc") and hasattr(group, "iloc") and len(points) == len(group):
        check_order(points.index, group.index, "group")


def _answer_shape(given: Any, points: int, width: int) -> tuple[int, ...]:
    """No axis for a number or for one flat row, and else one entry for each point."""
    lone = points == 1 and not isinstance(given, Mapping) and np.ndim(given) <= (width > 1)
    return () if lone else (points,)


def _ends(values: Values, prob: float) -> Float[np.ndarray, "points 2"]:
    tail = (1 - as_probability(prob)) / 2
    return np.hstack([np.quantile(strip, [tail, 1 - tail], axis=0) for strip in values]).T


def _log_mean_exp(strip: Float[np.ndarray, "draws points"]) -> Float[np.ndarray, " points"]:
    peak = np.nan_to_num(strip.max(0), posinf=0, neginf=0)
    with np.errstate(divide="ignore", over="ignore"):
        return peak + np.log(np.exp(strip - peak).sum(0)) - math.log(len(strip))
