"""Finding out how a model uses its labels, and refusing one that is no mixture.

The model's log density is compiled once, term by term. The host then changes some labels or some
slots and sees which terms move. A term that does not depend on them stays the same to the bit.
"""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from pkjax.numpyro.guard import check_against_numpyro
from pkjax.numpyro.layout import Layout, RowTerms
from pkjax.numpyro.log_terms import Call, Values, along, log_terms
from pkjax.numpyro.outline import Outline, find_outline, find_parents, find_sums
from pkjax.numpyro.summing import Sums, cannot_sum_out
from pkjax.numpyro.trials import sites_at

_TRIALS = 4  # sets of random values at which the model is tried
_LEVELS = 8  # further sets for a model with discrete sites, which can switch a term off


def find_layout(call: Call, values: Values, owned: Collection[str]) -> Layout:
    """The layout for a block that owns the sites `owned`. Only the shapes of `values` are used."""
    outline = find_outline(call, values, owned)
    slot_axes, probe = outline.slot_axes, _Probe(call, outline)
    traced = probe.compiled is None
    if slot_axes and traced:
        raise ValueError(
            f"PartitionGibbs cannot check the sites {list(slot_axes)} on traced data. Call "
            "MCMC.run outside jit and vmap, or give the block the labels alone."
        )
    if not traced:
        _check_repeatable(probe)
    rows = {name: _row_terms(owners, outline.size) for name, owners in probe.owners().items()}
    layout = Layout(
        outline.labels, outline.size, outline.capacity, rows, probe.sums, tuple(slot_axes.items())
    )
    if outline.capacity > 1:
        for name in () if traced else dict.fromkeys([*slot_axes, *probe.indexed_by_labels()]):
            _check_empty_slots(probe, name, slot_axes)
        check_against_numpyro(call, layout, probe.trials, list(values), traced=traced)
    return layout


class _Probe:
    """The model's terms as a function of the labels, of free values and of the model's seed."""

    def __init__(self, call: Call, outline: Outline) -> None:
        parents = find_parents(call, outline)
        self.outline, self.trials = outline, outline.trials()
        self.sums = find_sums(outline, parents)
        factors = {factor.name for factor in self.sums.factors}
        self.tied_to_rows = factors | {name for name in parents if outline.labels in parents[name]}

        def terms(labels: Any, free: Values, seed: Any) -> dict[str, Any]:
            seeded = call._replace(seed=seed)
            sites = sites_at(seeded, {outline.labels: labels}, free)
            plain = {name: log_terms(sites[name]) for name in outline.sites if name not in factors}
            return plain | self.sums.checksums(seeded, sites)

        example = (self.trials.labels(), self.trials.values(), np.int32(0))
        program, shapes = jax.make_jaxpr(terms, return_shape=True)(*example)
        self.row_sites = {
            name: shapes[name].shape
            for name in outline.sites
            if name in shapes and name in self.tied_to_rows
        }
        # Compiled ahead of time, so that it runs at once although NumPyro may be tracing.
        traced = any(isinstance(constant, jax.core.Tracer) for constant in program.consts)
        self.compiled = None if traced else jax.jit(terms).lower(*example).compile()

    def moved(self, before: tuple, after: tuple, seed: int = 0) -> dict[str, np.ndarray]:
        """Which terms differ between two pairs of labels and values, the second with `seed`."""
        assert self.compiled is not None
        old, new = jax.device_get(
            (self.compiled(*before, np.int32(0)), self.compiled(*after, np.int32(seed)))
        )
        return {
            name: (a != new[name]) & ~(np.isnan(a) & np.isnan(new[name])) for name, a in old.items()
        }

    def owners(self) -> dict[str, np.ndarray]:
        """The row whose label moves each term, or -1 if none is seen to.

        Relabelling the rows with a given bit of their index spells out a term's row in binary.
        Any two rows differ in some bit, so a term of both moves for either value of that bit.
        """
        n, capacity = self.outline.size, self.outline.capacity
        bits = max(1, (n - 1).bit_length())
        seen = {name: np.zeros((bits, 2, *shape), bool) for name, shape in self.row_sites.items()}
        levels: list[float | None] = [None] * _TRIALS
        if set(self.trials.discrete) - {variable.name for variable in self.sums.variables}:
            levels += [(step + 0.5) / _LEVELS for step in range(_LEVELS)]
        for trial, level in enumerate(levels if self.compiled is not None and capacity > 1 else []):
            labels, free = self.trials.labels(), self.trials.values(level)
            if trial % 2:  # a term may feel other rows only while they are all in one slot
                labels = np.full_like(labels, labels[0])
            others = self.trials.other_labels(labels)
            for bit, value in np.ndindex(bits, 2):
                mixed = np.where((np.arange(n) >> bit) & 1 == value, others, labels)
                moved = self.moved((labels, free), (mixed, free))
                for name, record in seen.items():
                    record[bit, value] |= moved[name]
        return {name: _spelt_row(name, record, self.sums) for name, record in seen.items()}

    def indexed_by_labels(self) -> list[str]:
        """The sites that the labels pick from, among those with an axis as long as the capacity.

        Once each has the same value in all slots the labels cannot matter, until such a site
        gets its values back.
        """
        free, labels = self.trials.values(), (self.trials.labels(), self.trials.labels())
        axes = {name: facts.slot_axis for name, facts in self.outline.sites.items()}
        level = {
            name: np.broadcast_to(free[name].take([0], axis), free[name].shape)
            for name, axis in axes.items()
            if axis is not None and name not in self.tied_to_rows
        }

        def labels_matter(values: Values) -> bool:
            moved = self.moved((labels[0], values), (labels[1], values))
            return any(moved[name].any() for name in self.row_sites)

        return [name for name in level if labels_matter(free | level | {name: free[name]})]


def _spelt_row(name: str, seen: np.ndarray, sums: Sums) -> np.ndarray:
    if seen.all(1).any():
        if any(name == variable.name for variable in sums.variables):
            raise cannot_sum_out(name, "the terms of one entry use the labels of several rows")
        raise ValueError(
            f"PartitionGibbs needs rows that are independent given the labels, but a term of "
            f"the site {name!r} depends on the labels of several rows. Let each observation use "
            "only its own row's label, and do not sum the rows in a factor or a joint distribution."
        )
    row = np.tensordot(1 << np.arange(len(seen)), seen[:, 1], 1)
    return np.where(seen.any(1).all(0), row, -1)


def _row_terms(owners: np.ndarray, n: int) -> RowTerms:
    for axis, length in enumerate(owners.shape):
        index = along(np.arange(length), axis, owners.ndim)
        if length == n and np.all((owners == index) | (owners < 0)):
            return RowTerms(axis)
    # Should a term of no row depend on the labels after all, each sweep's own check will tell.
    return RowTerms(None, np.where(owners < 0, n, owners).ravel().astype(np.int32))


def _check_repeatable(probe: _Probe) -> None:
    """Refuse a density that changes with the seed, since each block would see another."""
    for seed in range(1, 1 + _TRIALS):
        point = (probe.trials.labels(), probe.trials.values())
        for name, moved in probe.moved(point, point, seed).items():
            if moved.any() and (name in probe.row_sites or name in probe.outline.slot_axes):
                raise ValueError(
                    f"The density of {name!r} depends on random numbers that no block samples: "
                    "from numpyro.prng_key, a param's random start, or a latent site under "
                    "handlers.block. Draw them with numpyro.sample, or pass them in as data."
                )


def _check_empty_slots(probe: _Probe, name: str, owned: dict[str, int]) -> None:
    """Change the site's values in the empty slots, and refuse if a term moves that must not."""
    sites, capacity, trials = probe.outline.sites, probe.outline.capacity, probe.trials
    halves = [trials.generator.permutation(capacity) < capacity // 2 for _ in range(_TRIALS)]
    for empty in [*halves, *~np.array(halves)]:
        labels, free = trials.labels(~empty), trials.values()
        where = along(empty, sites[name].slot_axis, free[name].ndim)
        changed = free | {name: np.where(where, trials.values()[name], free[name])}
        for other, moved in probe.moved((labels, free), (labels, changed)).items():
            if moved.any() and (other in probe.row_sites or sites[other].is_data):
                raise ValueError(
                    f"The value of {name!r} in an empty slot reaches the likelihood {other!r}, so "
                    f"the answer would depend on the capacity. Use it only as {name}[labels]: "
                    "do not centre, sort or sum over the slots."
                )
            if name in owned and other in owned:
                moved = moved & along(~empty, owned[other], moved.ndim)
            if name in owned and moved.any():
                raise ValueError(
                    f"PartitionGibbs cannot redraw an empty slot's {name!r} from its prior, since "
                    f"{other!r} depends on it, outside that slot or outside the block. Give the "
                    "block all such per-slot sites, or only the labels."
                )
