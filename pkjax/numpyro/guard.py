"""The check at start-up that the table of likelihoods agrees with NumPyro's own log density."""

from collections.abc import Collection
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.util import compute_log_probs

from pkjax.numpyro.alarms import Flag, stop_if
from pkjax.numpyro.layout import Layout, log_likelihoods
from pkjax.numpyro.log_terms import Call, Values
from pkjax.numpyro.trials import Trials, sites_at

_SINGLE_MOVES = 16
_JOINT_MOVES = 4  # of every label at once, to reach a fault in a few rows of many

_CURE = (
    "Let each observation use only its own row's label and its own entry of any enumerated site, "
    "and let each distribution's log_prob keep to NumPyro's shapes."
)


def check_against_numpyro(
    call: Call, layout: Layout, trials: Trials, held: Collection[str], *, traced: bool
) -> None:
    """Move labels, and refuse unless the table and NumPyro's log density change alike.

    `held` names the sites that have a value while the chain runs. NumPyro gets a random value
    for every other one too, and the table's sums are pinned to those.
    """
    compare = jax.jit(partial(_compare, call, layout, held))
    fault = f"PartitionGibbs misreads the sites {list(layout.rows)}"
    labels = trials.labels()
    example = (labels, trials.other_labels(labels), trials.values())
    if traced:
        message = f"{fault}, as NumPyro's log density shows. {_CURE}"
        return stop_if(compare(*example)[0], message)
    compiled = compare.lower(*example).compile()
    for trial in range(_SINGLE_MOVES + _JOINT_MOVES):
        labels, row = trials.labels(), trials.generator.integers(layout.size)
        single = trial < _SINGLE_MOVES
        moving = np.arange(layout.size) == row if single else True
        moved = np.where(moving, trials.other_labels(labels), labels)
        differ, ours, theirs = jax.device_get(compiled(labels, moved, trials.values()))
        if differ:
            move = f"the label of row {row}" if single else "every label"
            raise ValueError(
                f"{fault}: moving {move} changes NumPyro's log density by {theirs:.6g}, but the "
                f"rows' terms by {ours:.6g}. {_CURE}"
            )
    return None


def _compare(
    call: Call, layout: Layout, held: Collection[str], labels: Array, moved: Array, free: Values
) -> tuple[Flag, Array, Array]:
    """Whether the two changes differ by more than rounding, and then ours and NumPyro's."""
    sites = sites_at(call, {layout.labels: labels}, free)
    values = {name: sites[name]["value"] for name in [layout.labels, *free]}
    pinned = {name: value for name, value in values.items() if name not in held}
    table, _ = log_likelihoods(call, layout, {name: values[name] for name in held}, pinned)
    ends = jnp.take_along_axis(table, jnp.stack([labels, moved], 1), 1)
    ours, our_size = _change(*jnp.where(labels != moved, ends.T, 0))

    def numpyros_terms(labels: Array) -> dict[str, Array]:
        model, given = handlers.seed(call.model, 0), values | {layout.labels: labels}
        terms, _ = compute_log_probs(model, call.args, call.kwargs, given, sum_log_prob=False)
        return {name: jnp.ravel(own) for name, own in terms.items() if name != layout.labels}

    terms = jax.vmap(numpyros_terms)(jnp.stack([labels, moved]))
    theirs, their_size = _change(*jnp.hstack([jnp.zeros((2, 1)), *terms.values()]))
    # NumPyro sums an event, perhaps of every row, into one term that can swallow the change.
    largest = sum(
        jnp.abs(terms[n]).max(initial=0, where=jnp.isfinite(terms[n])) for n in layout.rows
    )
    rounding = 32 * jnp.finfo(table.dtype).eps * (our_size + their_size + largest)
    # A move from or to an impossible state makes the bound infinite or NaN, and so passes.
    return jnp.abs(ours - theirs) > rounding + 1e-3 * (1 + jnp.abs(theirs)), ours, theirs


def _change(old: Array, new: Array) -> tuple[Array, Array]:
    """The sum of the changes, and the size of the terms that changed."""
    changed = (old != new) & ~(jnp.isnan(old) & jnp.isnan(new))
    return (new - old).sum(where=changed), (jnp.abs(old) + jnp.abs(new)).sum(where=changed)
