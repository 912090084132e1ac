"""Sites marked for enumeration are summed out, or refused by name."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from pkjax.numpyro import checking
from pkjax.numpyro.summing import Sums
from tests.exactness import thorough_unless
from tests.numpyro.tables import GROUP, LOC, Y, assert_reads, read

PAIRS = np.stack([Y, Y[::-1] / 3], 1)
WEIGHTS = np.float32([4.0, 0.25, 1.0, 2.0, 0.5])


def coin(name, chance=0.2):
    return sample(name, dist.Bernoulli(chance), infer={"enumerate": "parallel"})


def observe_unless(odd, mean, y, name="y"):
    sample(name, dist.Normal(mean * (1 - odd), 1.0 + 4.0 * odd), obs=y)


def either(y, chance=0.2, power=1.0):
    """The log density of `y` in each slot, where with some chance it is an outlier."""
    y = y[..., None]
    usual = np.log1p(-chance) + stats.norm.logpdf(y, LOC)
    return np.logaddexp(power * usual, power * (np.log(chance) + stats.norm.logpdf(y, 0, 5)))


def outliers(loc, labels, y):
    with plate("rows", 5):
        observe_unless(coin("odd"), loc[labels], y)


def weighted_outliers(loc, labels, y):
    mark = handlers.infer_config(config_fn=lambda site: {"enumerate": "parallel"})
    with handlers.scope(prefix="a"), mark, plate("rows", 5), handlers.scale(scale=WEIGHTS):
        observe_unless(sample("odd", dist.Bernoulli(0.2)), loc[labels], y)


def outliers_in_groups(loc, labels, y):
    with plate("cells", 7):
        observe_unless(coin("odd"), loc[labels[GROUP]], y)


def odd_rows_and_odd_cells(loc, labels, y):
    with plate("rows", 5, dim=-2):
        kind = sample("kind", dist.DiscreteUniform(1, 3), infer={"enumerate": "parallel"})
        with plate("columns", 2):
            observe_unless(coin("odd", kind / 4), loc[labels, None], y)


def labels_choose_the_chance(loc, labels, y):
    with plate("rows", 5):
        odd = coin("odd", special.expit(-1.0) + 0.1 * loc[labels])
        sample("y", dist.Normal(odd[:, None], jnp.ones(2)).to_event(1), obs=y)


def a_chain_in_each_row(loc, labels, y):
    with plate("rows", 5):
        odd = 0
        for time in range(2):
            odd = coin(f"odd{time}", 0.2 + 0.5 * odd)
            observe_unless(odd, loc[labels], y[:, time], f"y{time}")


def hidden_markov_chain(mean):
    def step(state, now):
        state = coin("state", 0.2 + 0.5 * state)
        sample("series", dist.Normal(mean * state), obs=now)
        return state, None

    scan(step, 0, Y)


def beside_the_mixture(loc, labels, y):
    hidden_markov_chain(1.0)
    sample("y", dist.Normal(loc[labels]), obs=y)


CHANCE = special.expit(-1.0) + 0.1 * LOC
FIRST = stats.norm.logpdf(PAIRS[:, :1], LOC), stats.norm.logpdf(PAIRS[:, :1], 0, 5)
EXACT = {
    outliers: (either(Y), Y),
    weighted_outliers: (either(Y, power=WEIGHTS[:, None]), Y),
    outliers_in_groups: (np.bincount(GROUP)[:, None] * either(Y), Y[GROUP]),
    odd_rows_and_odd_cells: (
        special.logsumexp([either(PAIRS, kind / 4).sum(1) for kind in (1, 2, 3)], 0) - np.log(3),
        PAIRS,
    ),
    labels_choose_the_chance: (
        np.log(
            (1 - CHANCE) * stats.norm.pdf(PAIRS).prod(1, keepdims=True)
            + CHANCE * stats.norm.pdf(PAIRS, 1).prod(1, keepdims=True)
        ),
        PAIRS,
    ),
    a_chain_in_each_row: (
        np.logaddexp(
            np.log(0.8) + FIRST[0] + either(PAIRS[:, 1], 0.2),
            np.log(0.2) + FIRST[1] + either(PAIRS[:, 1], 0.7),
        ),
        PAIRS,
    ),
    beside_the_mixture: (stats.norm.logpdf(Y[:, None], LOC), Y),
}
USUAL = {outliers, odd_rows_and_odd_cells}


@pytest.mark.parametrize("observe", thorough_unless(USUAL.__contains__, EXACT))
def test_the_table_holds_the_sums(observe):
    expected, y = EXACT[observe]
    assert_reads(observe, expected, y=y)


def test_the_guard_catches_a_site_that_is_not_summed_out(monkeypatch):
    monkeypatch.setattr(checking, "find_sums", lambda outline, parents: Sums())
    with pytest.raises(ValueError, match=r"misreads the sites \['y'\]: moving the label of row"):
        read(outliers)


@pytest.mark.thorough
def test_the_guard_catches_a_row_that_uses_anothers_entry():
    def observe(loc, labels, y):
        with plate("rows", 5):
            observe_unless(coin("odd")[::-1], loc[labels], y)

    with pytest.raises(ValueError, match=r"misreads.*its own entry of any enumerated site"):
        read(observe)


def shared_by_all_rows(loc, labels, y):
    """The rows are so far out that their clusters are outweighed to the last bit."""
    observe_unless(coin("odd"), loc[labels], y + 100)


def one_for_each_slot(loc, labels, y):
    with plate("slots", 4):
        odd = coin("odd")
    with plate("rows", 5):
        observe_unless(odd[labels], loc[labels], y)


def crossed(loc, labels, y):
    rows, columns = plate("rows", 5, dim=-2), plate("columns", 2, dim=-1)
    with columns:
        column = coin("odd")
    with rows:
        row = coin("other")
    with rows, columns:
        observe_unless(row * column, loc[labels, None], PAIRS)


def with_no_plate(loc, labels, y):
    observe_unless(coin("odd", jnp.full(5, 0.2)), loc[labels], y)


def endless(loc, labels, y):
    with plate("rows", 5):
        observe_unless(
            sample("odd", dist.Poisson(1.0), infer={"enumerate": "parallel"}), loc[labels], y
        )


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (shared_by_all_rows, "'odd': the terms of one entry use the labels of several rows"),
        (one_for_each_slot, "'odd': 'y' uses it outside its plates"),
        (crossed, "'odd': its plates cross those of 'other'"),
        (with_no_plate, "'odd': it has an axis that is not in a plate"),
        (endless, "'odd': NumPyro cannot list its values"),
        (lambda loc, labels, y: hidden_markov_chain(loc[labels[0]]), "'state': it is inside scan"),
    ],
)
def test_a_sum_that_does_not_part_by_rows_is_refused(observe, message):
    with pytest.raises(ValueError, match=f"enumerated site {message}.*DiscreteGibbs"):
        read(observe)


def test_an_owned_site_cannot_have_an_enumerated_parent():
    def observe(loc, labels, y):
        with plate("slots", 4):
            own = sample("own", dist.Normal(0.0, 1.0 + coin("odd")))
        sample("y", dist.Normal(own[labels]), obs=y)

    with pytest.raises(ValueError, match="the prior of the block's own 'own' depends on it"):
        read(observe, owned=["labels", "own"], own=LOC)
