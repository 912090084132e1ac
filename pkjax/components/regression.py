"""Clusters of linear regressions."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import EXACT
from pkjax._checks import POSITIVE, REAL
from pkjax._hyperpriors import as_hyperparameter, is_unknown, rescaled, shape_of, typical
from pkjax.components import hyperpriors as learning
from pkjax.components.base import ColumnType, HostParams, Params, Rows
from pkjax.components.conjugate import Conjugate
from pkjax.components.distributions.base import Distributions, base_number
from pkjax.components.distributions.lines import Doubt, LineDistributions
from pkjax.components.groups import Groups
from pkjax.components.maths.cholesky import cholesky, solve
from pkjax.components.maths.densities import (
    LOG_ROOT_TWO_PI,
    draw_root_gamma,
    log_gamma_density,
    log_normal_density,
)
from pkjax.components.moments import Moments, joint_moments, outer
from pkjax.components.units import Units, centred_units, location_and_spread
from pkjax.data.table import Table, find_column, read_for_defaults
from pkjax.random.basic import normal, split


class LinearRegression(Conjugate):
    """y ~ N(a + b·(x - centre), s²), where y is one column of the data and x is the others.

    The base is 1/s² ~ Gamma(shape, rate), a ~ N(loc, s²/kappa) and, for each covariate,
    b ~ N(slope_loc, s²/slope_kappa). The covariates are not modelled. A cluster's parameters are
    `intercept` (at x = 0), `slopes` and `scale`.

    The weights ignore the covariates, so the conditional mean is one straight line. For a curve,
    fit the whole table with `pk.fit`, and ask for its `conditional_mean`.

    Args:
        loc: the centre of the clusters' responses at x = centre.
        kappa: the noise's variance over the variance of those responses.
        shape: the shape of the gamma law of a cluster's precision, 1/s².
        rate: the rate of that law. A cluster's variance is near rate / shape.
        slope_loc: the centre of the slopes, for all covariates or for each.
        slope_kappa: the noise's variance over the variance of a slope.
        centre: the covariates' values at which `loc` holds.
        columns: the names of the data's columns, by which they are then picked from any table.
        response: the name or the position of y's column.

    Raises:
        ValueError: if a number, or the support of a distribution given in its place, is out of
            range.

    Examples:
        >>> import pkjax as pk
        >>> data = {"dose": [1.0, 2.0, 3.0], "effect": [0.9, 2.2, 2.9]}
        >>> pk.LinearRegression.from_data(data, response="effect").columns
        ('dose', 'effect')
    """

    loc: Array = eqx.field(converter=as_hyperparameter)
    kappa: Array = eqx.field(converter=as_hyperparameter)
    shape: Array = eqx.field(converter=as_hyperparameter)
    rate: Array = eqx.field(converter=as_hyperparameter)
    slope_loc: Array = eqx.field(converter=as_hyperparameter, default=0.0)
    slope_kappa: Array = eqx.field(converter=as_hyperparameter, default=1.0)
    centre: Array = eqx.field(converter=as_hyperparameter, default=0.0)
    response: int | str = eqx.field(static=True, default=-1, kw_only=True)

    ranges: ClassVar = {
        **dict.fromkeys(["loc", "slope_loc", "centre"], REAL),
        **dict.fromkeys(["kappa", "shape", "rate", "slope_kappa"], POSITIVE),
    }

    def __check_init__(self) -> None:
        if any(map(shape_of, (self.loc, self.kappa, self.shape, self.rate))):
            raise ValueError(
                "LinearRegression: loc, kappa, shape and rate must each be one number."
            )
        if is_unknown(self.centre):
            raise ValueError("LinearRegression: centre must be known. Give loc a distribution.")
        shapes = set(map(shape_of, (self.slope_loc, self.slope_kappa, self.centre))) - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                "LinearRegression: slope_loc, slope_kappa and centre must each be one number, "
                "or one number for each covariate."
            )

    @classmethod
    def from_data(
        cls, data: Any, response: int | str = -1, *, learn: bool = False, **options: Any
    ) -> Self:
        """A weak base: lines cross the data at any angle, with a third of y's spread as noise.

        Args:
            data: an array, a list or a table, with one row for each observation.
            response: the name or the position of the response's column.
            learn: whether to leave kappa, rate and slope_kappa unknown, for the clusters to set.
            **options: any argument of the class, in place of its default.

        Returns:
            The family, which remembers the names of the data's columns.

        Raises:
            ValueError: for a cell that the family cannot hold, which the message names, or a bad
                option.
        """
        table = read_for_defaults(data, options)
        loc, spread = location_and_spread(_regression_numbers(table))
        y = table.find(response)
        defaults = {"loc": loc[y], "kappa": 0.05, "shape": 2.0, "rate": spread[y] ** 2 / 5}
        slopes = {"slope_kappa": 0.05 * np.delete(spread, y) ** 2, "centre": np.delete(loc, y)}
        if learn:
            rate = learning.exponential(learning.MEAN_WIDTH * 2.0 * spread[y] ** 2)
            defaults |= {"kappa": learning.kappa(), "rate": rate}
            slopes["slope_kappa"] = learning.log_normal(slopes["slope_kappa"], 2.0)
        return cls(
            **{"columns": table.names, "response": response, **defaults, **slopes, **options}
        )

    @property
    def row_shape(self) -> tuple[int, ...]:
        covariates = max(map(shape_of, (self.slope_loc, self.slope_kappa, self.centre)))
        return tuple(count + 1 for count in covariates)

    def response_index(self, width: int) -> int:
        """The position of the response among `width` columns."""
        return find_column(self.response, self.columns, width)

    def _apart(self, values: Any) -> tuple[Any, Any]:
        """The covariates' entries and the response's, along the last axis."""
        width = values.shape[-1]
        y = self.response_index(width)
        return values[..., np.delete(np.arange(width), y)], values[..., y]

    def encode_table(self, table: Table) -> np.ndarray:
        table.find(self.response if table.names else self.response_index(table.width))
        return _regression_numbers(table)

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        y = self.response_index(x.shape[1])
        return [
            column if j == y else column._replace(kind="covariate")
            for j, column in enumerate(super().describe_columns(x))
        ]

    def row_template(self, n: int) -> np.ndarray:
        raise ValueError("LinearRegression does not model its covariates: give data to hold them.")

    def units(self, x: np.ndarray) -> Units:
        y, ones = self.response_index(x.shape[1]), np.ones(x.shape[1] - 1)
        loc = np.insert(self.centre * ones, y, typical(self.loc))
        noise = typical(self.rate) / typical(self.shape)
        scale = np.sqrt(np.insert(typical(self.slope_kappa) * ones, y, noise))
        return centred_units(x, loc, scale)

    def in_units(self, units: Units) -> Self:
        (x_shift, y_shift), (x_scale, y_scale) = map(self._apart, units)
        return replace(
            self,
            loc=rescaled(self.loc, y_scale, y_shift),
            rate=rescaled(self.rate, y_scale**2),
            slope_loc=rescaled(self.slope_loc, y_scale / x_scale),
            slope_kappa=rescaled(self.slope_kappa, x_scale**2),
            centre=(self.centre - x_shift) / x_scale,
            response=self.response_index(len(units.shift)),
            columns=None,
        )

    def convert(self, params: HostParams, units: Units) -> HostParams:
        (x_shift, y_shift), (x_scale, y_scale) = map(self._apart, units)
        return {
            "intercept": (params["intercept"] + params["slopes"] @ x_shift - y_shift) / y_scale,
            "slopes": params["slopes"] * x_scale / y_scale,
            "scale": params["scale"] / y_scale,
        }

    def log_jacobian(self, x: np.ndarray, units: Units) -> np.ndarray:
        return np.full(len(x), -np.log(self._apart(units.scale)[1]))

    def cluster_laws(self, params: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        y = self.response_index(row_shape[0])
        return LineDistributions(params["intercept"], params["slopes"], params["scale"], y)

    def fresh_laws(self, unknowns: HostParams, row_shape: tuple[int, ...]) -> Distributions:
        draws, covariates = max(map(len, unknowns.values()), default=1), (row_shape[0] - 1,)

        def number(name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
            return np.broadcast_to(base_number(self, unknowns, name, shape), (draws, *shape))

        slopes, centre = number("slope_loc", covariates), number("centre", covariates)[0]
        of_slopes = 1 / number("slope_kappa", covariates)
        return LineDistributions(
            number("loc") - slopes @ centre,
            slopes,
            np.sqrt(number("rate") / number("shape")),
            self.response_index(row_shape[0]),
            Doubt(2 * number("shape"), 1 / number("kappa"), of_slopes, centre),
        )

    def conditional_mean(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        """Each slot's mean of the response, at the covariates of each row."""
        covariates, _ = self._apart(x)
        return params["intercept"] + jnp.matmul(covariates, params["slopes"].T, precision=EXACT)

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        z = (self._apart(x)[1][:, None] - self.conditional_mean(params, x)) * (1 / params["scale"])
        return -z * z / 2 - (jnp.log(params["scale"]) + LOG_ROOT_TWO_PI)

    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        mean = params["intercept"][labels] + (params["slopes"][labels] * self._apart(x)[0]).sum(-1)
        y = mean + params["scale"][labels] * normal(key, mean.shape, x.dtype)
        return jnp.asarray(x).at[:, self.response_index(x.shape[1])].set(y)

    def statistics(self, groups: Groups) -> Moments:
        """The moments of the covariates and, in the last place, of the response."""
        return joint_moments(groups._replace(x=_join(*self._apart(groups.x))))

    def _posterior(self, statistics: Moments) -> tuple[Array, Array, Array, Array]:
        """The point that the mean line passes, kappa, shape, and the factor of the scatter.

        The factor's last pivot is the root of twice the posterior rate.
        """
        count, mean, scatter = statistics
        ones = jnp.ones(mean.shape[-1] - 1, mean.dtype)
        kappa, gap = self.kappa + count, mean - _join(self.centre * ones, self.loc)
        pull = self.kappa / kappa
        # The base counts as one row for each slope, and one for the noise.
        base_rows = _join(jnp.diag(ones), self.slope_loc * ones)
        base = ((self.slope_kappa * ones)[:, None, None] * outer(base_rows)).sum(0)
        base = base + jnp.diag(_join(0 * ones, 2 * self.rate))
        factor = cholesky(base + scatter + (pull * count)[..., None] * outer(gap))
        return mean - pull * gap, kappa[:, 0], self.shape + count[:, 0] / 2, factor

    def draw_posterior(self, key: PRNGKeyArray, statistics: Moments) -> Params:
        point, kappa, shape, factor = self._posterior(statistics)
        scale_key, noise_key = split(key)
        scale = factor[:, -1, -1] / (2**0.5 * draw_root_gamma(scale_key, shape))
        noise = scale[:, None] * normal(noise_key, point.shape, point.dtype)
        return _line(point, factor, scale, noise[:, :-1], noise[:, -1] / jnp.sqrt(kappa))

    def log_posterior(self, params: Params, statistics: Moments) -> Float[Array, " slots"]:
        point, kappa, shape, factor = self._posterior(statistics)
        scale, slopes = params["scale"], params["slopes"]
        tilt = (factor[:, :-1, :-1] * slopes[:, :, None]).sum(1) - factor[:, -1, :-1]
        lift = params["intercept"] + (slopes * point[:, :-1]).sum(-1) - point[:, -1]
        z = _join(tilt, lift * jnp.sqrt(kappa)) / scale[:, None]
        pivots = jnp.diagonal(factor, axis1=1, axis2=2)
        log_jacobian = jnp.log(_join(pivots[:, :-1], jnp.sqrt(kappa)) / scale[:, None])
        of_scale = log_gamma_density(
            2 * jnp.log(pivots[:, -1] / jnp.sqrt(2 * shape) / scale), shape
        )
        return of_scale + (log_normal_density(z) + log_jacobian).sum(-1)

    def typical_params(self, statistics: Moments) -> Params:
        point, _, shape, factor = self._posterior(statistics)
        return _line(point, factor, factor[:, -1, -1] / jnp.sqrt(2 * shape), 0.0, 0.0)

    def expected_statistics(self, params: Params, like: Moments) -> Moments:
        slopes, x_mean, xx = params["slopes"], like.mean[:, :-1], like.scatter[:, :-1, :-1]
        xy = (xx * slopes[:, None]).sum(-1)
        yy = (xy * slopes).sum(-1) + like.count[:, 0] * params["scale"] ** 2
        scatter = jnp.concatenate([_join(xx, xy), _join(xy, yy)[:, None]], axis=1)
        y_mean = params["intercept"] + (slopes * x_mean).sum(-1)
        return Moments(like.count, _join(x_mean, y_mean), scatter)


def _line(point: Array, factor: Array, scale: Array, tilt: Any, lift: Any) -> Params:
    """The posterior's mean line, with its whitened slopes and its height at `point` moved."""
    whitened = (factor[:, -1, :-1] + tilt)[..., None]
    slopes = solve(factor[:, :-1, :-1], whitened, transposed=True)[..., 0]
    intercept = point[:, -1] + lift - (slopes * point[:, :-1]).sum(-1)
    return {"intercept": intercept, "slopes": slopes, "scale": scale}


def _join(first: Array, last: Any) -> Array:
    return jnp.concatenate([first, jnp.asarray(last, first.dtype)[..., None]], axis=-1)


def _regression_numbers(table: Table) -> np.ndarray:
    if table.width < 2:
        raise ValueError(
            "LinearRegression takes data of shape (rows, columns), with a response and at least "
            "one covariate. For one column, use Normal."
        )
    return table.numbers()
