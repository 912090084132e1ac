"""The move of the per-slot sites that a PartitionGibbs block owns."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import IndependentTransform

from pkjax.components.custom.slicing import Free, slice_slots, slot_log_likelihoods, slot_totals
from pkjax.components.groups import count_labels
from pkjax.numpyro.layout import Layout
from pkjax.numpyro.log_terms import Call, Site, Values, along, log_terms
from pkjax.random.basic import split


def move_slot_sites(
    key: PRNGKeyArray, call: Call, layout: Layout, values: Values
) -> tuple[Values, Bool[Array, ""]]:
    """The block's values with empty slots redrawn from the prior, and the others slice sampled."""
    axes = dict(layout.slot_axes)
    labels = values[layout.labels]
    slice_key, *draw_keys = split(key, 1 + len(axes))
    keys = dict(zip(axes, draw_keys, strict=True))

    def draw(site: Site) -> Array | None:
        key, shape = keys.get(site["name"]), site["kwargs"]["sample_shape"]
        return None if key is None else site["fn"].sample(key, shape)

    def sites_at(free: Free) -> dict[str, Site]:
        def constrained(site: Site) -> Array | None:
            name = site["name"]
            if name not in axes:
                return None
            return biject_to(site["fn"].support)(jnp.moveaxis(free[name], 0, axes[name]))

        return call.sites({layout.labels: labels}, constrained)

    # Drawn in the model's own order, so each follows its prior given the ones before.
    fresh = call.sites({layout.labels: labels}, draw)
    current = call.sites(values)
    # Sums of changes keep the digits that sums over many rows would lose.
    baseline = jnp.nan_to_num(layout.log_likelihood(call, current), neginf=0)

    def log_density(free: Free) -> Array:
        sites = sites_at(free)
        change = (layout.log_likelihood(call, sites) - baseline)[:-1]
        total = slot_log_likelihoods(change, labels, layout.capacity)
        return total + sum(_log_prior(sites[name], free[name], axes[name]) for name in axes)

    occupied = count_labels(labels, layout.capacity) > 0
    free, kept, exhausted = slice_slots(
        slice_key, log_density, _free(current, axes), _free(fresh, axes), occupied
    )
    moved, new = sites_at(free), {layout.labels: labels}
    for name, axis in axes.items():
        flags = along(kept, axis, values[name].ndim)
        value = jnp.where(flags, moved[name]["value"], fresh[name]["value"])
        new[name] = value.astype(values[name].dtype)
    return new, exhausted


def _free(sites: dict[str, Site], axes: dict[str, int]) -> Free:
    return {
        name: jnp.moveaxis(biject_to(sites[name]["fn"].support).inv(sites[name]["value"]), axis, 0)
        for name, axis in axes.items()
    }


def _log_prior(site: Site, free: Array, axis: int) -> Array:
    """Each slot's prior density of its unconstrained value."""
    transform = biject_to(site["fn"].support)
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    log_stretch = transform.log_abs_det_jacobian(jnp.moveaxis(free, 0, axis), site["value"])
    return slot_totals(log_terms(site), axis) + slot_totals(log_stretch, axis)
