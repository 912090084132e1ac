"""Each group's own weights on the shared clusters.

Given a draw's labels and its shared weights β, group j's are Dirichlet(n_jk + αβ_k), and its
surplus has α times the shared one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pkjax.data.annotation import Annotation
from pkjax.posterior.clustering.shares import Shares
from pkjax.posterior.draws import Draws, blocks

_SHARE_DRAWS = (200, 2000)  # the fewest and the most
_SHARE_WORK = 2**23  # draws x (rows + groups x slots)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Stored draws that hold the shared weights, with the concentration in each."""

    annotation: Annotation
    draws: Draws
    concentration: Float[np.ndarray, "chain stored"]

    def of_group(self, group: int | None, drawn: bool) -> Draws:
        """The draws with a group's weights, or a new one's: their means, or else drawn ones."""
        if group is None and not drawn:
            return self.draws
        shapes = self.concentration[..., None] * np.dstack([self.draws.weights, self.draws.surplus])
        if group is not None:
            shapes[..., :-1] += self._sizes_of(group)
        weights = _dirichlet(shapes, drawn).astype(self.draws.weights.dtype)
        draws = self.draws._replace(weights=weights[..., :-1], surplus=weights[..., -1])
        if draws.unoccupied is None:
            return draws
        shapes = np.maximum(shapes[..., -1:], 1e-100) * draws.unoccupied
        shares = _dirichlet(shapes, True, np.random.default_rng(1))
        return draws._replace(unoccupied=shares.astype(weights.dtype))

    def pooled(self) -> Draws:
        """The draws with weights that describe all the groups together, by the clusters' sizes."""
        shapes = np.dstack([self.draws.weights, self.draws.surplus]).astype(float)
        shapes[..., :-1] += self._sizes_of(None)
        weights = _dirichlet(shapes, drawn=True).astype(self.draws.weights.dtype)
        return self.draws._replace(weights=weights[..., :-1], surplus=weights[..., -1])

    def draw_tables(self) -> Int[np.ndarray, "chain stored slots"]:
        """How many times the groups drew on each shared weight, given each draw."""
        random, shape = np.random.default_rng(0), self.draws.weights.shape
        found = np.zeros((self.draws.surplus.size, shape[-1]), int)
        rates = (self.concentration[..., None] * self.draws.weights).reshape(len(found), -1)
        width = self.draws.labels.shape[-1] + rates.shape[1] * len(self.annotation.group_names)
        for some in blocks(len(found), width):
            places = np.unravel_index(np.arange(len(found))[some], self.draws.surplus.shape)
            sizes = np.array([self._sizes_in(at) for at in zip(*places, strict=True)])
            draw, slot, _ = np.nonzero(sizes)
            left, rate = sizes[sizes > 0], np.maximum(rates[some][draw, slot], 1e-300)
            while len(left):  # one table after another takes its rows
                np.add.at(found[some], (draw, slot), 1)
                left = random.binomial(left - 1, random.random(len(left)) ** (1 / rate))
                draw, slot, rate, left = (a[left > 0] for a in (draw, slot, rate, left))
        return found.reshape(shape)

    def shares(self, labels: Int[np.ndarray, " rows"], prob: float) -> Shares:
        """Each group's weight on each cluster of `labels`.

        A drawn component's weight is shared among the clusters as its rows are.
        """
        count, slots = len(self.annotation.group_names), self.draws.weights.shape[-1]
        size, most = int(labels.max()) + 1, _SHARE_WORK // (len(labels) + count * slots)
        each = list(zip(*self.draws.spread(int(np.clip(most, *_SHARE_DRAWS))), strict=True))
        random, mean = np.random.default_rng(0), np.zeros((count, size))
        drawn = np.empty((len(each), count, size), np.float32)
        for own, at in zip(drawn, each, strict=True):
            slot = self.draws.labels[at].astype(np.intp)
            overlaps = np.bincount(slot * size + labels, minlength=slots * size).reshape(
                slots, size
            )
            held = np.flatnonzero(overlaps.any(1))
            homes = overlaps[held] / overlaps[held].sum(1, keepdims=True)
            alpha, weights = self.concentration[at], self.draws.weights[at].astype(float)
            shapes = self._sizes_in(at).T + alpha * weights
            rest = np.delete(shapes, held, 1).sum(1) + alpha * self.draws.surplus[at]
            shapes = np.c_[shapes[:, held], rest]
            mean += _dirichlet(shapes, False)[:, :-1] @ homes / len(each)
            own[:] = _dirichlet(shapes, True, random)[:, :-1] @ homes
        low, high = np.quantile(drawn, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        return Shares(
            self.annotation.group_names, self._sizes_in((0, 0)).sum(0), prob, mean, low, high
        )

    def _sizes_in(self, at: tuple[int, int]) -> Int[np.ndarray, "slots groups"]:
        if self.annotation.sizes is not None:
            return self.annotation.sizes[at]
        count, slots = len(self.annotation.group_names), self.draws.weights.shape[-1]
        cells = self.draws.labels[at].astype(np.intp) * count + self.annotation.groups
        return np.bincount(cells, minlength=slots * count).reshape(slots, count)

    def _sizes_of(self, group: int | None) -> Int[np.ndarray, "chain stored slots"]:
        """Of one group, or of all."""
        if (sizes := self.annotation.sizes) is not None:
            return sizes.sum(-1) if group is None else sizes[..., group]
        return self.draws.sizes(np.s_[:] if group is None else self.annotation.groups == group)


def _dirichlet(shapes: np.ndarray, drawn: bool, random: Any = None) -> np.ndarray:
    """A draw along the last axis, or the mean. The same shapes always give the same draw."""
    if drawn:
        random = random or np.random.default_rng(0)
        # By logs, since all the gammas of a small concentration might underflow.
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log(random.gamma(shapes + 1)) - random.exponential(size=shapes.shape) / shapes
        shapes = np.exp(logs - logs.max(-1, keepdims=True))
    return shapes / shapes.sum(-1, keepdims=True)
