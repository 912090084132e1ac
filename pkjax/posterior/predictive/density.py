"""The mixture that each stored draw stands for, evaluated at points, tile by tile.

A draw holds the occupied atoms and the surplus. The atoms in the surplus are fresh from the
base measure, so on average the surplus spreads as the prior predictive does.
"""

from collections.abc import Callable, Iterator
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pkjax._backend.arrays import EXACT, cast
from pkjax._backend.compiler_options import cpu_options, known
from pkjax.components.base import Component, Params, Rows
from pkjax.components.regression import LinearRegression
from pkjax.components.rows import Data, values_of
from pkjax.components.units import FARTHEST, Units
from pkjax.posterior.draws import Draws, blocks
from pkjax.posterior.predictive.unoccupied import over_unoccupied

_TILE = 2**22  # draws x points x atoms x columns in one call
_STRIP = 2**23  # draws x points held on the host
_MOST_POINTS = 4096

Values = Iterator[Float[np.ndarray, "draws points"]]  # one strip of points after another
Pointwise = Iterator[tuple[Int[np.ndarray, " points"], Float[np.ndarray, "draws points"]]]


class Atoms(NamedTuple):
    """Some draws' occupied atoms, padded with weight zero."""

    params: Params
    weights: Float[np.ndarray, "draws atoms"]
    surplus: Float[np.ndarray, " draws"]
    unknowns: dict[str, Float[np.ndarray, "draws ..."]]  # of the base
    unoccupied: tuple[Any, Any] | None = None  # the draws' numbers, and `Draws.unoccupied`


class Strip(NamedTuple):
    """A slice of the points, with its row numbers and working values padded to a set length."""

    some: slice
    rows: Int[np.ndarray, " points"]
    points: Any  # an array, or `Data` where some cell has bounds


class Predictive:
    """The stored draws, or `max_draws` of them, as mixtures. Points are in the user's units."""

    def __init__(
        self,
        component: Component,
        units: Units,
        draws: Draws,
        max_draws: int | None,
        unknowns: dict[str, np.ndarray],
    ) -> None:
        self._unknowns = {name: unknowns[name] for name in component.hyperpriors}
        component = component.allowing_gaps()
        self._component, self._units, self._draws = component, units, draws
        self._dtype = draws.weights.dtype
        self._working = cast(component.in_units(units), self._dtype)
        self._chain, self._place = draws.spread(max_draws)
        self.num_draws = len(self._chain)
        empty = draws.weights[self._chain, self._place] == 0
        # Rounded up, so that similar runs share their compiled programs.
        width = -(-int((~empty).sum(1).max()) // 4) * 4
        self._slots = np.argsort(empty, axis=1, kind="stable")[:, : max(width, 1)].astype(np.int32)

    def log_densities(self, x: np.ndarray) -> Values:
        """Each draw's log density at `x`, a strip of points at a time."""
        return (strip for _, strip in self.of_rows(x, np.arange(len(x)), None))

    def of_rows(self, x: np.ndarray, rows: np.ndarray, loners: np.ndarray | None) -> Pointwise:
        """The same at some `rows` of `x`, each strip with its rows.

        With `loners`, `x` is the data, and an atom that holds a row alone goes back to the
        surplus for that row: what is left is a draw of the state of the other rows.
        """
        x, numbers = x[rows], rows.astype(np.int32)
        if loners is None:
            loners = np.broadcast_to(np.int32(-1), self._slots.shape)
        else:
            loners = np.take_along_axis(loners, self._slots, 1)
        for some, padded, points in self._strips(x):
            fresh = self._fresh(points)
            tiles = [
                self._run(_log_density, points, fresh(atoms), atoms, loners[draws], numbers[padded])
                for draws, atoms in self._tiles(points)
            ]
            jacobian = self._component.log_jacobian(x[some], self._units)
            yield rows[some], self._trim(tiles, x[some]) + jacobian

    def log_terms(
        self, x: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Some points, some draws, their atoms' slots, and log weight times likelihood for all."""
        for some, _, points in self._strips(x):
            for draws, atoms in self._tiles(points):
                draws = np.unique(draws)
                terms = self._run(_log_terms, points, atoms)[: len(draws), : len(x[some])]
                yield some, draws, self._slots[draws], terms

    def means(self, x: np.ndarray) -> Values:
        """Each draw's mean response at the covariates in `x`, for a regression."""
        y = self._working.response_index(x.shape[1])  # type: ignore[attr-defined]
        for some, _, points in self._strips(x):
            tiles = [self._run(_mean, points, atoms) for _, atoms in self._tiles(points)]
            yield self._units.shift[y] + self._units.scale[y] * self._trim(tiles, x[some])

    def memberships(
        self, x: np.ndarray, labels: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "points clusters+1"]:
        """The chance that each point joins each cluster of `labels`, and last a new one."""
        size = int(labels.max()) + 1
        strips = list(self._strips(x))
        found = np.full((len(strips), len(strips[0].rows), size + 1), -np.inf)
        fresh = [self._fresh(strip.points) for strip in strips]
        # Draws outermost, since their shares cost a pass over the labels.
        for draws, atoms in self._tiles(strips[0].points, size):
            shares = self._shares(draws, labels, size)
            log_surplus = _log(atoms.surplus.astype(float))[:, None]
            for total, strip, own in zip(found, strips, fresh, strict=True):
                peak, sums = self._run(_joining, strip.points, atoms, shares)
                new = np.logaddexp.reduce(log_surplus + own(atoms))
                np.logaddexp(total, np.c_[peak + _log(sums.astype(float)), new], out=total)
        found = found.reshape(-1, size + 1)[: len(x)]
        found += self._component.log_jacobian(x, self._units)[:, None]
        if np.isneginf(peak := found.max(1, keepdims=True)).any():
            raise ValueError(
                f"Row {np.isneginf(peak).argmax()} has density zero in every cluster, old or new, "
                "so it has no membership. Leave it out."
            )
        found = np.exp(found - peak)
        return found / found.sum(1, keepdims=True)

    def _fresh(self, points: Any) -> Callable[[Atoms], Float[np.ndarray, "#draws points"]]:
        """The log density under an atom fresh from the base, once for all if that is known."""
        if self._unknowns:
            return lambda atoms: self._run(_log_fresh, points, atoms.unknowns)
        fresh = self._run(_log_fresh, points, {})
        return lambda _: fresh

    def _run(self, function: Callable, *arguments: object) -> Any:
        # In the precision of the run, whatever the setting is now.
        with jax.enable_x64(self._dtype == np.float64):
            return jax.device_get(_jitted(function)(self._working, *arguments))

    def _strips(self, x: np.ndarray) -> Iterator[Strip]:
        queries = self._component.as_queries(x)
        a_point = self._slots[0].size * _cost(queries) // len(x)
        most = min(_MOST_POINTS, _STRIP // self.num_draws, _TILE // a_point)
        length = min(1 << max(most.bit_length() - 1, 0), 1 << max((len(x) - 1).bit_length(), 3))
        for start in range(0, len(x), length):
            rows = np.minimum(np.arange(start, start + length, dtype=np.int32), len(x) - 1)
            points = jax.tree.map(self._units.apply, jax.tree.map(itemgetter(rows), queries))
            if (far := (abs(values_of(points)) > FARTHEST).reshape(length, -1).any(1)).any():
                raise ValueError(
                    f"The point in row {rows[far.argmax()]} lies more than {FARTHEST:g} of the "
                    "base measure's scales from the data. Check its units."
                )
            yield Strip(slice(start, start + length), rows, cast(points, self._dtype))

    def _tiles(self, points: Any, extra: int = 0) -> Iterator[tuple[np.ndarray, Atoms]]:
        """Equally long blocks of draws. The last is padded with draws of weight zero."""
        a_draw = self._slots[0].size * (_cost(points) + extra)
        a_draw += self._slots[0].size * sum(a[0, 0, 0].size for a in self._draws.params.values())
        length = min(max(_TILE // a_draw, 1), self.num_draws)
        for start in range(0, self.num_draws, length):
            wanted = np.arange(start, start + length)
            draws = np.minimum(wanted, self.num_draws - 1)
            chain, place = self._chain[draws], self._place[draws]
            at = chain[:, None], place[:, None], self._slots[draws]
            params = {name: a[at] for name, a in self._draws.params.items()}
            weights = self._draws.weights[at] * (wanted == draws)[:, None]
            surplus = self._draws.surplus[chain, place] * (wanted == draws)
            kept = self._draws.index[place]
            unknowns = {name: a[chain, kept] for name, a in self._unknowns.items()}
            shares = self._draws.unoccupied
            unoccupied = None if shares is None else (draws, shares[chain, place])
            yield draws, Atoms(params, weights, surplus, unknowns, unoccupied)

    def _trim(self, tiles: list[np.ndarray], x: np.ndarray) -> np.ndarray:
        return np.concatenate(tiles)[: self.num_draws, : len(x)].astype(float)

    def _cells(self, draws: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Numbers, distinct between draws, for the slot of each row and of each atom."""
        labels = self._draws.labels[self._chain[draws], self._place[draws]]
        first = self._draws.weights.shape[-1] * np.arange(len(labels))[:, None]
        return labels + first, self._slots[draws] + first

    def loners(
        self, sizes: Int[np.ndarray, "chain stored slots"] | None = None, rows: Any = np.s_[:]
    ) -> Int[np.ndarray, "draws slots"]:
        """The one of `rows` that sits alone in each slot, or -1. `sizes` counts weighted rows."""
        n, slots = self._draws.labels.shape[-1], self._draws.weights.shape[-1]
        loners = np.empty((self.num_draws, slots), np.int32)
        for some in blocks(self.num_draws, n + slots):
            cells, member = self._cells(some)[0][:, rows], np.full(loners[some].size, -1, np.int32)
            member[cells] = np.arange(n)[rows]
            if sizes is None:
                held = np.bincount(cells.ravel(), minlength=len(member))
            else:
                held = sizes[self._chain[some], self._place[some]].ravel()
            loners[some] = np.where(held == 1, member, -1).reshape(-1, slots)
        return loners

    def _shares(
        self, draws: np.ndarray, labels: np.ndarray, size: int
    ) -> Float[np.ndarray, "draws atoms clusters"]:
        """The share of each atom's rows that lies in each cluster of `labels`."""
        shares = np.empty((len(draws), self._slots.shape[1], size), self._dtype)
        for some in blocks(len(draws), len(labels) + size * self._draws.weights.shape[-1]):
            of_rows, of_atoms = self._cells(draws[some])
            cells = max(of_rows.max(), of_atoms.max()) + 1
            counts = np.bincount((of_rows * size + labels).ravel(), minlength=cells * size)
            counts = counts.reshape(cells, size)[of_atoms]
            shares[some] = counts / np.maximum(counts.sum(-1, keepdims=True), 1)
        return shares


@cache
def _jitted(function: Callable) -> Callable:
    options = known(cpu_options()) if jax.default_backend() == "cpu" else None
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]


def _cost(points: Any) -> int:
    """The numbers held for each atom. Cells with bounds need a covariance for each point."""
    values = values_of(points)
    return values.size * (min(values[0].size, 64) if isinstance(points, Data) else 1)


def _log(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _log_terms(component: Component, x: Rows, atoms: Atoms) -> Float[Array, "draws points atoms"]:
    log_likelihood = jax.vmap(lambda params: component.log_probability(params, x))(atoms.params)
    weights = atoms.weights[:, None]
    return jnp.where(weights > 0, jnp.log(weights) + log_likelihood, -jnp.inf)


def _log_fresh(component: Component, x: Rows, unknowns: dict) -> Float[Array, "#draws points"]:
    if not unknowns:
        return component.log_prior_probability(x)[None]
    return jax.vmap(lambda own: component.bind(own).log_prior_probability(x))(unknowns)


def _log_density(
    component: Component,
    x: Rows,
    fresh: Float[Array, "#draws points"],
    atoms: Atoms,
    loners: Int[Array, "draws atoms"],
    rows: Int[Array, " points"],
) -> Float[Array, "draws points"]:
    if atoms.unoccupied is not None:

        def add(bound: Component, params: Params, shares: Array, total: Array) -> Array:
            terms = jnp.where(
                shares > 0, jnp.log(shares) + bound.log_probability(params, x), -jnp.inf
            )
            return jnp.logaddexp(total, jax.nn.logsumexp(terms, -1))

        nothing, draws = jnp.full_like(fresh[0], -jnp.inf), (*atoms.unoccupied, atoms.unknowns)
        drawn = over_unoccupied(add, nothing, component, values_of(x), draws)
        fresh = jnp.logaddexp(drawn, jnp.log(atoms.unoccupied[1][:, -1:]) + fresh)
    own = loners[:, None] == rows[:, None]
    occupied = jax.nn.logsumexp(jnp.where(own, -jnp.inf, _log_terms(component, x, atoms)), -1)
    surplus = atoms.surplus[:, None] + jnp.where(own, atoms.weights[:, None], 0).sum(-1)
    return jnp.logaddexp(occupied, jnp.log(surplus) + fresh)


def _joining(
    component: Component, x: Rows, atoms: Atoms, shares: Float[Array, "draws atoms clusters"]
) -> tuple[Float[Array, "points 1"], Float[Array, "points clusters"]]:
    # With the points last, the product needs no transposed copy.
    terms = _log_terms(component, x, atoms).mT.reshape(shares[..., 0].size, -1)
    peak = jnp.maximum(terms.max(0), jnp.finfo(terms.dtype).min)
    sums = jnp.matmul(shares.reshape(len(terms), -1).T, jnp.exp(terms - peak), precision=EXACT)
    return peak[:, None], sums.T


def _mean(component: LinearRegression, x: Rows, atoms: Atoms) -> Float[Array, "draws points"]:
    means = jax.vmap(lambda params: component.conditional_mean(params, x))(atoms.params)
    weights = atoms.weights[:, None]
    occupied = jnp.where(weights > 0, weights * means, 0).sum(-1)

    def of_base(unknowns: dict) -> Float[Array, " points"]:
        base = component.bind(unknowns).typical_params(component.no_statistics(1, x))
        return component.conditional_mean(base, x)[:, 0]

    fresh = jax.vmap(of_base)(atoms.unknowns) if atoms.unknowns else of_base({})
    if atoms.unoccupied is not None:

        def add(bound: LinearRegression, params: Params, shares: Array, total: Array) -> Array:
            return total + jnp.where(shares > 0, shares * bound.conditional_mean(params, x), 0).sum(
                -1
            )

        draws = (*atoms.unoccupied, atoms.unknowns)
        drawn = over_unoccupied(add, jnp.zeros_like(x[:, 0]), component, x, draws)
        fresh = drawn + atoms.unoccupied[1][:, -1:] * fresh
    return occupied + atoms.surplus[:, None] * fresh
