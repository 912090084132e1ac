"""The prior's chance of each slot for one more row."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pkjax._backend.arrays import select
from pkjax.kernels.grouped.shared import renew_shared
from pkjax.kernels.grouped.sizes import concentration_of
from pkjax.kernels.state import State, count_rows, design_of
from pkjax.model import Mixture
from pkjax.priors.base import Counts, Exhausted, Latent, Masses, Prior, Scalar


class Urn(NamedTuple):
    """The log chance of joining each slot, and of opening a cluster, in `state`."""

    state: State
    log_join: Float[Array, " slots"]
    log_open: Scalar
    exhausted: Bool[Array, ""]


def plain_urn(state: State, model: Mixture) -> Urn:
    """Ratios of the joint law of partition and latent, so they need not sum to one."""
    prior, latent = model.prior.bind(state.hyperparameters), state.latent
    is_first = count_rows(state) == 0
    counts = state.counts.at[0].add(is_first.astype(jnp.int32))
    n, largest = counts.sum().astype(state.log_masses.dtype), counts.argmax()
    log_join = prior.log_join(latent, jnp.maximum(counts, 1))
    log_open = prior.log_open(latent, state.num_clusters, n + 1)  # type: ignore[arg-type]
    # Those are known up to one factor, which joining any one cluster reveals.
    before = prior.log_relative_joint(latent, counts, n)  # type: ignore[arg-type]
    after = prior.log_relative_joint(latent, counts.at[largest].add(1), n + 1)  # type: ignore[arg-type]
    shift = after - before + jnp.log(counts[largest].astype(n.dtype) / n) - log_join[largest]
    log_join = jnp.where(state.occupied, log_join + shift, -jnp.inf)
    return Urn(state, log_join, jnp.where(is_first, 0, log_open + shift), jnp.array(False))


def grouped_urn(key: PRNGKeyArray, state: State, model: Mixture, row: Int[Array, ""]) -> Urn:
    """Given fresh shared weights.

    A cluster that the row opens needs no weight: it has one table, and the next move draws all the
    weights anew from the tables.
    """
    groups, is_first = design_of(state).groups, count_rows(state) == 0
    renewed, _, weights = renew_shared(key, state, model.bind(state.hyperparameters))
    state = select(is_first, state._replace(extras={}), renewed._replace(extras={}))._replace(
        extras=state.extras
    )
    alpha = concentration_of(model.bind(state.hyperparameters))
    members = (state.labels[:, None] == jnp.arange(len(state.counts), dtype=jnp.int32)) & (
        groups == groups[row]
    )[:, None]
    own = members.sum(0).astype(state.log_masses.dtype)
    log_total = jnp.log(alpha + own.sum())
    log_join = jnp.logaddexp(jnp.log(own), jnp.log(alpha) + state.log_masses) - log_total
    log_open = jnp.where(is_first, 0, jnp.log(alpha) + weights.surplus.log_weight - log_total)
    log_join = jnp.where(state.occupied, log_join, -jnp.inf)
    return Urn(state, log_join, log_open, weights.exhausted & ~is_first)


class FirstRows(Prior):
    """A prior for the rows seen so far, where a kernel would tell it the length of all the data."""

    prior: Prior
    rows: Scalar

    takes_traced_rows: ClassVar = True

    @property
    def latent_pins_hyperparameters(self) -> bool:  # type: ignore[override]
        return self.prior.latent_pins_hyperparameters

    @property
    def hyperpriors(self) -> dict[str, Any]:
        return self.prior.hyperpriors

    def bind(self, values: dict[str, Any]) -> Self:
        return self._with_fields(prior=self.prior.bind(values))

    def log_open(
        self, latent: Latent, num_clusters: Int[Array, "*k"], n: int
    ) -> Float[Array, "*k"]:
        others = jnp.minimum(num_clusters, self.rows.astype(jnp.int32) - 1)
        return self.prior.log_open(latent, others, self.rows)  # type: ignore[arg-type]

    def log_relative_eppf(self, counts: Counts, n: int) -> Scalar:
        return self.prior.log_relative_eppf(counts, n)

    def log_relative_joint(self, latent: Latent, counts: Counts, n: int) -> Scalar:
        return self.prior.log_relative_joint(latent, counts, n)

    def init_latent(self, counts: Counts, n: int) -> Latent:
        return self.prior.init_latent(counts, n)

    def draw_latent(self, key: PRNGKeyArray, counts: Counts, n: int) -> tuple[Latent, Exhausted]:
        return self.prior.draw_latent(key, counts, n)

    def update_latent(
        self, key: PRNGKeyArray, latent: Latent, counts: Counts, n: int
    ) -> tuple[Latent, Exhausted]:
        return self.prior.update_latent(key, latent, counts, n)

    def log_join(self, latent: Latent, sizes: Int[Array, "*m"]) -> Float[Array, "*m"]:
        return self.prior.log_join(latent, sizes)

    def draw_log_masses(
        self, key: PRNGKeyArray, latent: Latent, sizes: Int[Array, " slots"]
    ) -> tuple[Masses, Exhausted]:
        return self.prior.draw_log_masses(key, latent, sizes)
