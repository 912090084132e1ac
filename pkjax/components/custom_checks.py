"""Checks of the data for a component whose likelihood is the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pkjax._arrays import cast
from pkjax.components.base import Component, Rows
from pkjax.random.basic import fold_in

# Rounding may be this share of the range that a twentieth of a column's distinct values cover.
_COARSEST_ROUNDING = 0.05
_DRAWS_AT_ONCE = 16
_MOST_DRAWS = 2**16
_MOST_EVALUATIONS = 2**28


def check_rows_resolved(x: np.ndarray) -> None:
    """Refuse a column that lies so far from zero that float32 would blur its clusters."""
    for j, column in enumerate(x.reshape(len(x), -1).T):
        values = np.unique(column)
        window = max(1, len(values) // 20)
        rounding = np.abs(values[window:]) * np.finfo(np.float32).eps
        gaps = values[window:] - values[:-window]
        if len(gaps) and np.median(rounding / gaps) > _COARSEST_ROUNDING:
            raise ValueError(
                f"Custom cannot centre its data, and near {np.median(values):.6g} float32 is too "
                f"coarse for the spread of column {j}. Centre the data and the base yourself, or "
                "call jax.config.update('jax_enable_x64', True) first."
            )


def check_rows_possible(component: Component, x: np.ndarray) -> None:
    """Refuse a row whose density is infinite, or zero for every parameter that is tried."""
    dtype = jnp.result_type(float)
    rounds = max(4, min(_MOST_DRAWS, _MOST_EVALUATIONS // x.size) // _DRAWS_AT_ONCE)
    arguments = (cast(component, dtype), x.astype(dtype), np.int32(rounds))
    # Compiled ahead of time, so that it runs at once although a caller may be tracing.
    best = np.asarray(_best_log_likelihood.lower(*arguments).compile()(*arguments))
    if not np.isfinite(best).all():
        row = int(np.isfinite(best).argmin())
        fault = "infinite density under a draw" if best[row] > 0 else "no density under any draw"
        raise ValueError(
            f"Row {row} (counting from 0), {x[row]}, has {fault} from the base. Correct the row, "
            "or choose a likelihood and a base whose support holds it well inside."
        )


@jax.jit
def _best_log_likelihood(component: Component, x: Rows, rounds: Array) -> Float[Array, " rows"]:
    def try_more(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, best = carry
        params = component.draw_base(fold_in(jax.random.key(0), done), _DRAWS_AT_ONCE, x)
        return done + 1, jnp.maximum(best, component.log_likelihood(params, x).max(1))

    start = (jnp.int32(0), jnp.full(len(x), -jnp.inf, x.dtype))
    return lax.while_loop(lambda c: (c[0] < rounds) & (c[1] == -jnp.inf).any(), try_more, start)[1]
