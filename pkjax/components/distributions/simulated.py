"""Rows of a family that is written only in JAX, as `Custom` and a user's own are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from pkjax._backend.arrays import cast
from pkjax.components.distributions.base import (
    Distributions,
    HostRows,
    Largest,
    Pools,
    Quantity,
    pooled,
)
from pkjax.random.basic import split

BASE_DRAWS = 4096


@dataclass(frozen=True)
class SimulatedDistributions(Distributions):
    """The family under each of `params`, or if `is_fresh` under its base with those unknowns."""

    family: Any
    row_shape: tuple[int, ...]
    params: dict[str, np.ndarray]
    is_fresh: bool = False

    def draw(
        self, random: np.random.Generator, atoms: Int[np.ndarray, " rows"], like: HostRows
    ) -> HostRows:
        padded = _padded(len(atoms))
        own = {name: a[atoms[padded]] for name, a in self.params.items()}
        seed = random.integers(2**32, size=2, dtype=np.uint32)
        function = _draw_fresh if self.is_fresh else _draw
        return self._run(function, like[padded], own, seed).reshape(len(padded), -1)[: len(atoms)]

    def cdf(self, column: int, rows: HostRows) -> Float[np.ndarray, "atoms rows"]:
        function = _fresh_cdf if self.is_fresh else _cdf
        found = self._run(function, rows[_padded(len(rows))], self.params, column)
        return found[:, : len(rows)]

    def quantities(self, pools: Pools, names: Sequence[str], largest: Largest) -> list[Quantity]:
        return [
            Quantity(f"{name}{list(entry) or ''}", None, pooled(pools, values[:, *entry]))
            for name, values in self.family.present(self.params).items()
            for entry in np.ndindex(values.shape[1:])
        ]

    def _run(self, function: Any, rows: HostRows, params: dict, last: Any) -> np.ndarray:
        arrays = self.family, rows.reshape(len(rows), *self.row_shape), params
        return np.asarray(function(*cast(arrays, jnp.result_type(float)), last), float)


def _padded(length: int) -> np.ndarray:
    """Row numbers up to a power of two, so that few lengths are compiled."""
    return np.arange(1 << max((length - 1).bit_length(), 3)) % length


@eqx.filter_jit
def _draw(family: Any, x: Any, params: dict, seed: Any) -> Any:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return family.draw_rows(key, params, jnp.arange(len(x)), x)


@eqx.filter_jit
def _draw_fresh(family: Any, x: Any, unknowns: dict, seed: Any) -> Any:
    def one(key: Any, row: Any, own: dict) -> Any:
        bound, (base_key, row_key) = family.bind(own), split(key)
        params = bound.draw_base(base_key, 1, row[None])
        return bound.draw_rows(row_key, params, jnp.zeros(1, jnp.int32), row[None])[0]

    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.vmap(one)(split(key, len(x)), x, unknowns)


@eqx.filter_jit
def _cdf(family: Any, x: Any, params: dict, column: int) -> Any:
    return family.cdf(params, x, column).T


@eqx.filter_jit
def _fresh_cdf(family: Any, x: Any, unknowns: dict, column: int) -> Any:
    def one(own: dict) -> Any:
        bound = family.bind(own)
        return bound.cdf(bound.draw_base(jax.random.key(0), BASE_DRAWS, x), x, column).mean(1)

    return jax.lax.map(one, unknowns) if unknowns else one({})[None]
