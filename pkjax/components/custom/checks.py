"""Checks of the data for a component whose likelihood is the user's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pkjax._backend.arrays import cast, in_blocks
from pkjax.components.base import Rows
from pkjax.components.custom.parameter import Parameter
from pkjax.random.basic import fold_in

# Rounding may be this share of the range that a twentieth of a column's distinct values cover.
_COARSEST_ROUNDING = 0.05
_MOST_AT_EDGE = 0.03
_DRAWS_AT_ONCE = 512
_ROWS_AT_ONCE = 256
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


def check_base_suits_rows(component: Any, x: np.ndarray) -> None:
    """Try a `Custom` component's likelihood under draws from its base.

    A row whose density is infinite, or zero for every draw, is refused. No slice step finds the
    draws that rounding puts at an end of their support, so they earn a warning if they suit rows.
    """
    dtype = jnp.result_type(float)
    rounds = max(1, min(_MOST_DRAWS, _MOST_EVALUATIONS // x.size) // _DRAWS_AT_ONCE)
    arguments = (cast(component, dtype), x.astype(dtype), np.int32(rounds))
    # Compiled ahead of time, so that it runs at once although a caller may be tracing.
    best, at_edge = jax.device_get(_try_base.lower(*arguments).compile()(*arguments))
    if not np.isfinite(best).all():
        row = int(np.isfinite(best).argmin())
        fault = "infinite density under a draw" if best[row] > 0 else "no density under any draw"
        raise ValueError(
            f"Row {row} (counting from 0), {x[row]}, has {fault} from the base. Correct the row, "
            "or choose a likelihood and a base whose support holds it well inside."
        )
    for name, share in at_edge.items():
        if share > _MOST_AT_EDGE:
            raise ValueError(
                f"Custom: given a row, about {share:.0%} of the base of {name} lies nearer to an "
                f"end of its support than {dtype} can tell, which would bias the draws. Choose a "
                f"less sparse base, or give one to the log or logit of {name}."
            )


@jax.jit
def _try_base(
    component: Any, x: Rows, rounds: Array
) -> tuple[Float[Array, " rows"], dict[str, Float[Array, ""]]]:
    """Each row's best log likelihood; and each parameter's chance of its edge, given a row."""

    def try_more(carry: tuple) -> tuple:
        done, best, _ = carry
        params = component.draw_base(fold_in(jax.random.key(0), done), _DRAWS_AT_ONCE, x)
        edges = {name: Parameter(law).at_edge(params[name]) for name, law in component.base.items()}

        def one(row: Array) -> tuple[Array, dict[str, Array]]:
            log_likelihood = component.log_likelihood(params, row[None])[0]
            chances = jnp.nan_to_num(jax.nn.softmax(log_likelihood))
            return log_likelihood.max(), {name: chances.sum(where=edges[name]) for name in edges}

        found, at_edge = lax.map(jax.vmap(one), blocks)
        return done + 1, jnp.maximum(best, found.ravel()[: len(x)]), jax.tree.map(jnp.mean, at_edge)

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < rounds) & (carry[1] == -jnp.inf).any()

    blocks = in_blocks(x, _ROWS_AT_ONCE)
    no_shares = dict.fromkeys(component.base, jnp.zeros((), x.dtype))
    start = (jnp.int32(0), jnp.full(len(x), -jnp.inf, x.dtype), no_shares)
    return lax.while_loop(unfinished, try_more, start)[1:]
