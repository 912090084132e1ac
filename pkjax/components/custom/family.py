"""A component from any NumPyro base and likelihood."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import full_precision, select, sum_over_rows
from pkjax._hyperpriors import bounds
from pkjax.components.base import ColumnType, Component, Params, Rows
from pkjax.components.custom.checks import check_base_suits_rows, check_rows_resolved
from pkjax.components.custom.parameter import Parameter, as_base, is_distribution
from pkjax.components.custom.slicing import Free, slice_slots, slot_log_likelihoods
from pkjax.components.groups import Groups, count_labels
from pkjax.components.units import Units
from pkjax.data.table import Table, as_table
from pkjax.random.basic import fold_in, split

_BLOCK = 4096


class _Outline(NamedTuple):
    """What is known of a row's distribution before any value is computed."""

    shape: tuple[int, ...]
    is_discrete: bool


class Custom(Component):
    """Clusters with any likelihood, whose parameters have independent NumPyro distributions.

    Parameters may be constrained, discrete or vectors. They are slice sampled, one unconstrained
    coordinate at a time, in steps that follow the base's spread: there is nothing to tune. The
    prior predictive density is a mean over 4096 fixed draws from the base. The data are not
    centred or scaled, so data that float32 cannot resolve are refused.

    Args:
        base: each parameter's distribution, by name.
        likelihood: from one cluster's parameters, by name, to the distribution of one row. Any
            other argument without a default is a covariate, such as a censoring flag. It gets the
            data's column of that name; an array holds these columns last, in their order.
        columns: the names of the data's columns, by which they are then picked from any table.

    Raises:
        ValueError: if `base` does not hold distributions, or `likelihood` does not take its names.

    Examples:
        >>> import numpyro.distributions as dist, pkjax as pk
        >>> robust = pk.Custom({"loc": dist.Normal(0, 3)}, lambda loc: dist.StudentT(4, loc, 1))
        >>> base = {"rate": dist.Gamma(2, 1)}
        >>> counts = pk.Custom(base, lambda rate, days: dist.Poisson(rate * days))
        >>> counts.encode({"days": [7, 30], "visits": [1, 5]}).tolist()
        [[1.0, 7.0], [5.0, 30.0]]
    """

    base: dict[str, Any] = eqx.field(converter=as_base)
    likelihood: Callable[..., Any] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not callable(self.likelihood) or is_distribution(self.likelihood):
            raise ValueError(
                "Custom: likelihood must be a function of the parameters, as in "
                "lambda loc: dist.StudentT(4, loc, 1)."
            )
        try:
            inspect.signature(self.likelihood).bind_partial(**self.base)
        except TypeError as error:
            raise ValueError(
                f"Custom: likelihood must take each of {list(self.base)} by name, but it {error}."
            ) from None

    def __repr__(self) -> str:
        base = ", ".join(f"{name} ~ {type(law).__name__}" for name, law in self.base.items())
        return f"Custom({base}; {getattr(self.likelihood, '__name__', 'likelihood')})"

    @property
    def _covariates(self) -> tuple[str, ...]:
        return tuple(
            name
            for name, argument in inspect.signature(self.likelihood).parameters.items()
            if name not in self.base
            and argument.default is argument.empty
            and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        )

    def _parameters(self) -> dict[str, Parameter]:
        return {name: Parameter(self.base[name]) for name in sorted(self.base)}

    # On the host.

    def _covariates_last(self, table: Table) -> Table:
        if not self._covariates:
            return table
        if table.width <= len(self._covariates):
            raise ValueError(
                f"Custom: the likelihood takes {list(self._covariates)}, which the base does not "
                "hold. Add them to the base, or give the data a column for each, at the end."
            )
        if table.names is None:
            return table
        last = [table.find(name) for name in self._covariates]
        return table.take([*(j for j in range(table.width) if j not in last), *last])

    def name_columns(self, data: Any) -> Self:
        return super().name_columns(self._covariates_last(as_table(data).select(self.columns)))

    def encode_table(self, table: Table) -> np.ndarray:
        return self._covariates_last(table).numbers()

    def describe_columns(self, x: np.ndarray) -> list[ColumnType]:
        columns = super().describe_columns(x)
        first = len(columns) - len(self._covariates)
        responses = columns[:first]
        if self._approximation(x.shape[1:]).is_discrete:
            responses = [column._replace(kind="count") for column in responses]
        return responses + [column._replace(kind="covariate") for column in columns[first:]]

    def row_template(self, n: int) -> np.ndarray:
        if self._covariates:
            raise ValueError("Custom does not model its covariates: give data to hold them.")
        return np.zeros((n, *self._approximation(()).shape))

    def units(self, x: np.ndarray) -> Units:
        """The data's own, since nothing tells how the parameters would change with them."""
        self._check_shape(x.shape[1:])
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            check_rows_resolved(x)
        check_base_suits_rows(self.in_units(super().units(x)), x)
        return super().units(x)

    def _approximation(self, row_shape: tuple[int, ...]) -> _Outline:
        found = []

        def look(row: Array) -> None:
            params = {name: jnp.zeros(law.shape()) for name, law in self.base.items()}
            law = self._law(params, row)
            found.append(_Outline(law.shape(), _is_discrete(law)))

        jax.eval_shape(look, jax.ShapeDtypeStruct(row_shape, jnp.result_type(float)))
        return found[0]

    def _check_shape(self, row_shape: tuple[int, ...]) -> None:
        shape = self._approximation(row_shape).shape
        response = self._response(np.zeros(row_shape)).shape
        if shape not in ((), response) and not math.prod(shape) == math.prod(response) == 1:
            raise ValueError(
                f"Custom: the likelihood describes rows of shape {shape}, but the data's have "
                f"shape {response}."
            )

    # One row under one cluster's parameters.

    def _response(self, row: Any) -> Any:
        if not self._covariates:
            return row
        response = row[: -len(self._covariates)]
        return response[0] if len(response) == 1 else response

    def _law(self, params: Params, row: Array) -> Any:
        given = {name: row[j - len(self._covariates)] for j, name in enumerate(self._covariates)}
        typed = {name: Parameter(self.base[name]).typed(value) for name, value in params.items()}
        law = self.likelihood(**typed, **given)
        if not is_distribution(law):
            raise ValueError(
                "Custom: likelihood must return a NumPyro distribution, "
                f"not a {type(law).__name__}."
            )
        return law

    @full_precision()
    def _log_density(self, params: Params, row: Array) -> Float[Array, ""]:
        law, value = self._law(params, row), self._response(row)
        if _is_discrete(law):  # some index by the value, and none has weight between integers
            whole = value.astype(jnp.int32)
            terms = jnp.where((whole == value).all(), law.log_prob(whole), -jnp.inf)
        else:
            terms = law.log_prob(value)
        total = jnp.sum(terms).astype(row.dtype)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _own_log_likelihood(
        self, params: Params, x: Rows, labels: Int[Array, " rows"]
    ) -> Float[Array, " rows"]:
        return jax.vmap(self._log_density)(jax.tree.map(lambda a: a[labels], params), x)

    # On the device.

    @full_precision()
    def draw_base(self, key: PRNGKeyArray, num_slots: int, x: Rows) -> Params:
        return {
            name: own.law.sample(fold_in(key, j), (num_slots,)).astype(x.dtype)
            for j, (name, own) in enumerate(self._parameters().items())
        }

    def log_likelihood(self, params: Params, x: Rows) -> Float[Array, "rows slots"]:
        return jax.vmap(jax.vmap(self._log_density, (0, None)), (None, 0))(params, x)

    @full_precision()
    def draw_rows(
        self, key: PRNGKeyArray, params: Params, labels: Int[Array, " rows"], x: Rows
    ) -> Rows:
        def draw(key: PRNGKeyArray, own: Params, row: Array) -> Array:
            law, shape = self._law(own, row), self._response(row).shape
            drawn = law.sample(key, () if law.shape() else shape).astype(row.dtype).ravel()
            return row.ravel().at[: len(drawn)].set(drawn).reshape(row.shape)

        own = jax.tree.map(lambda a: jnp.asarray(a)[labels], params)
        return jax.vmap(draw)(split(key, len(x)), own, x)

    def cdf(self, params: Params, x: Rows, column: int) -> Float[Array, "rows slots"]:
        def below(own: Params, row: Array) -> Array:
            law, value = self._law(own, row), self._response(row)
            return _cell_cdf(law, value).ravel()[column]

        return jax.vmap(jax.vmap(below, (0, None)), (None, 0))(params, x)

    @full_precision()
    def update_params(
        self, key: PRNGKeyArray, params: Params, groups: Groups
    ) -> tuple[Params, Bool[Array, ""]]:
        x, labels, num_slots = groups.x, groups.labels, groups.num_slots
        base_key, slice_key, current_key, fresh_key = split(key, 4)
        fresh = self.draw_base(base_key, num_slots, x)
        free, kept, exhausted = slice_slots(
            slice_key,
            self._log_posterior(params, groups),
            self._free(current_key, params),
            self._free(fresh_key, fresh),
            count_labels(labels, num_slots) > 0,
        )
        return select(kept, self._constrained(free), fresh), exhausted

    def _free(self, key: PRNGKeyArray, params: Params) -> Free:
        each = enumerate(self._parameters().items())
        return {name: own.free(fold_in(key, j), params[name]) for j, (name, own) in each}

    def _constrained(self, free: Free) -> Params:
        return {name: own.constrained(free[name]) for name, own in self._parameters().items()}

    def _log_posterior(self, params: Params, groups: Groups) -> Callable[[Free], Array]:
        """Each slot's log density, less its likelihood at `params`.

        Sums of changes keep the digits that sums over many rows would lose.
        """
        x, labels, num_slots, weights = groups.x, groups.labels, groups.num_slots, groups.weights
        baseline = jnp.nan_to_num(self._own_log_likelihood(params, x, labels), neginf=0)
        rows = (x, labels, baseline, jnp.ones_like(baseline) if weights is None else weights)

        def log_density(free: Free) -> Array:
            values = self._constrained(free)

            def block_sum(rows: tuple, unseen: Array) -> Array:
                x, labels, baseline, weights = rows
                change = self._own_log_likelihood(values, x, labels) - baseline
                change = jnp.where(unseen & (weights > 0), weights * change, 0)
                return slot_log_likelihoods(change, labels, num_slots)

            log_base = sum(own.log_density(free[name]) for name, own in self._parameters().items())
            return sum_over_rows(block_sum, rows, _BLOCK, num_slots) + log_base

        return log_density


def _is_discrete(law: Any) -> bool:
    return bool(getattr(law.support, "is_discrete", False))


def _cell_cdf(law: Any, value: Array) -> Array:
    """Of each cell. NumPyro's own is undefined outside the support, and between whole numbers."""
    while type(law).__name__ in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    low, high = bounds(law)
    value = jnp.floor(value) if _is_discrete(law) else value
    outside = (value < low) | ((value == low) & (not _is_discrete(law))) | (value == -jnp.inf)
    try:
        if not law.event_shape:
            return jnp.where(outside, 0, jnp.where(value >= high, 1, law.cdf(value)))
    except NotImplementedError:
        pass
    raise ValueError(
        f"NumPyro gives no cdf of one column for a {type(law).__name__}, which cdf() and "
        "quantile() need. Take the quantiles of draw()."
    )
