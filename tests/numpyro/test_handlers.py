"""Each of NumPyro's handlers and kinds of site is read exactly, or refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import Gibbs
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import pkjax as pk
from pkjax.numpyro import layout, log_terms
from tests.exactness import thorough_unless
from tests.numpyro.tables import GROUP, LOC, Y, assert_reads, read, with_likelihood

WEIGHTS = np.float32([4.0, 0.25, 1.0, 2.0, 0.5])
SEEN = np.array([True, False, True, True, False])
SQUARE = np.float32(np.random.default_rng(0).normal(0, 2, (5, 5)))
PLAIN = stats.norm.logpdf(Y[:, None], LOC)
CELLS = stats.norm.logpdf(SQUARE[..., None], LOC)  # row, column, slot


def weighted_vectors(loc, labels, y):
    with plate("rows", 5), handlers.scale(scale=WEIGHTS):
        law = dist.Normal(loc[labels, None], 1.0).expand(y.shape).to_event(1)
        sample("y", law, obs=y)


def nested_plates(loc, labels, y):
    with plate("rows", 5, dim=-2), handlers.scale(scale=WEIGHTS[:, None]):  # noqa: SIM117
        with plate("columns", 5), handlers.scale(scale=WEIGHTS[::-1]), handlers.mask(mask=SEEN):
            sample("y", dist.Normal(loc[labels, None], 1.0), obs=y)


def rows_inside_the_event(loc, labels, y):
    with plate("repeats", 5), handlers.scale(scale=WEIGHTS):
        sample("y", dist.Normal(loc[labels], 1.0).to_event(1), obs=y.T)


def masked_vectors_and_a_factor(loc, labels, y):
    with plate("rows", 5), handlers.mask(mask=SEEN), handlers.scale(scale=WEIGHTS):
        sample("y", dist.Normal(loc[labels, None], jnp.ones(5)).to_event(1), obs=y)
        numpyro.factor("bonus", loc[labels])


def partly_observed(loc, labels, y):
    with plate("rows", 5):
        sample("y", dist.Normal(loc[labels], 1.0), obs=np.where(SEEN, y, np.nan), obs_mask=SEEN)


def scoped_and_decentred(loc, labels, y):
    decentre = handlers.reparam(config={"effect": LocScaleReparam(0)})
    with handlers.scope(prefix="a"), decentre, plate("rows", 5, subsample_size=5):
        effect = sample("effect", dist.Normal(loc[labels], 2.0))
        sample("y", dist.Normal(effect, 1.0), obs=numpyro.subsample(y, 0))


def series_in_scan(loc, labels, y):
    def step(last, now):
        with plate("rows", 5), handlers.scale(scale=2.0):
            drift = sample("drift", dist.HalfNormal(1.0))
            return sample("y", dist.Normal(loc[labels] + 0.5 * last + drift, 1.0), obs=now), None

    scan(step, jnp.zeros(5), y.T)


def scan_over_rows(loc, labels, y):
    scan(
        lambda _, row: (None, sample("y", dist.Normal(row[0], 1.0), obs=row[1])),
        None,
        (loc[labels], y),
    )


def branches(loc, labels, y):
    def observe(scale):
        return lambda _: sample("y", dist.Normal(loc[labels], scale), obs=y)

    cond(sample("switch", dist.Normal()) > 0, observe(1.0), observe(3.0), None)


def rewritten(loc, labels, y):
    with handlers.do(data={"cause": 1.0}), handlers.lift(prior={"lifted": dist.Normal()}):
        shift = sample("cause", dist.Normal()) + numpyro.param("lifted", 7.0)
    with handlers.substitute(data={"fixed": -3.0}):
        shift += numpyro.param("fixed", 7.0) + numpyro.primitives.mutable("state", 0.0)
    with handlers.condition(data={"y": y}):
        sample("y", dist.Normal(numpyro.deterministic("mean", loc[labels] + shift), 1.0))
    with handlers.block():
        sample("hidden", dist.Normal(loc[labels], 0.1), obs=y)


def unconditioned_and_replayed(loc, labels, y):
    earlier = {"new": {"type": "sample", "is_observed": False, "value": 0 * y, "infer": {}}}
    with handlers.replay(trace=earlier), handlers.uncondition():
        sample("new", dist.Normal(loc[labels], 1.0), obs=0 * y)


def collapsed(loc, labels, y):
    for row in range(5):
        with handlers.collapse():
            chance = sample(f"chance{row}", dist.Beta(jnp.exp(loc[labels[row]] / 2), jnp.ones(())))
            sample(f"y{row}", dist.Binomial(10, chance), obs=jnp.array(row))


def groups_with_switches(loc, labels, y):
    with plate("cells", 70):
        on = sample("on", dist.Bernoulli(0.1))
        sample("y", dist.Normal(on * loc[labels[np.tile(GROUP, 10)]], 1.0), obs=y)


def a_second_partition(loc, labels, y):
    columns = sample("columns", pk.numpyro.Partition(pk.DirichletProcess(50.0), 5, 2))
    sample("y", dist.Normal(loc[labels, None] * columns, 1.0), obs=y)


def huge_counts(loc, labels, y):
    """Rounding inside `log_prob` is far above the rounding of its result."""
    sample("y", dist.Poisson(3e6 + 10 * loc[labels]), obs=y)


LAGGED = SQUARE - 0.5 * np.pad(SQUARE[:, :-1], ((0, 0), (1, 0))) - 1
ON = np.int32([1, 0, 1, 1, 0])
EXACT = {
    weighted_vectors: (WEIGHTS[:, None] * CELLS.sum(1), {"y": SQUARE}),
    nested_plates: (np.einsum("i,j,ijk->ik", WEIGHTS, WEIGHTS[::-1] * SEEN, CELLS), {"y": SQUARE}),
    rows_inside_the_event: (np.einsum("j,ijk->ik", WEIGHTS, CELLS), {"y": SQUARE}),
    masked_vectors_and_a_factor: ((WEIGHTS * SEEN)[:, None] * (CELLS.sum(1) + LOC), {"y": SQUARE}),
    partly_observed: (
        stats.norm.logpdf(np.where(SEEN, Y, WEIGHTS)[:, None], LOC),
        {"y_unobserved": WEIGHTS},
    ),
    scoped_and_decentred: (
        stats.norm.logpdf((Y - 2 * WEIGHTS)[:, None], LOC),
        {"a/effect_decentered": WEIGHTS},
    ),
    series_in_scan: (
        2 * (stats.norm.logpdf(LAGGED[..., None], LOC) + stats.halfnorm.logpdf(1)).sum(1),
        {"y": SQUARE, "drift": np.ones((5, 5), np.float32)},
    ),
    scan_over_rows: (PLAIN, {}),
    unconditioned_and_replayed: (PLAIN, {"new": Y}),
    collapsed: (stats.betabinom.logpmf(np.arange(5)[:, None], 10, np.exp(LOC / 2), 1), {}),
    branches: (stats.norm.logpdf(Y[:, None], LOC, 3), {"switch": np.float32(-1)}),
    rewritten: (PLAIN, {"cause": np.float32(9), "lifted": np.float32(2)}),
    groups_with_switches: (
        10 * np.bincount(GROUP)[:, None] * PLAIN,
        {"y": np.tile(Y[GROUP], 10), "on": np.ones(70, np.int32)},
    ),
    a_second_partition: (
        stats.norm.logpdf(SQUARE[..., None], ON[:, None] * LOC).sum(1),
        {"y": SQUARE, "columns": ON},
    ),
}
USUAL = {
    weighted_vectors,
    nested_plates,
    masked_vectors_and_a_factor,
    partly_observed,
    scoped_and_decentred,
    series_in_scan,
}


@pytest.mark.parametrize("observe", thorough_unless(USUAL.__contains__, EXACT))
def test_the_table_is_exact(observe):
    expected, options = EXACT[observe]
    assert_reads(observe, expected, **options)


@pytest.mark.thorough
def test_weights_of_rows_suit_a_table_that_is_not_square():
    assert_reads(weighted_vectors, WEIGHTS[:, None] * CELLS[:, :3].sum(1), y=SQUARE[:, :3])


@pytest.mark.thorough
def test_rounding_is_not_taken_for_a_misreading():
    assert np.isfinite(read(huge_counts, np.float32(3e6 + 100 * Y))[0]).all()


@pytest.mark.thorough
def test_an_event_that_swallows_a_rows_change_is_not_taken_for_a_misreading():
    def observe(loc, labels, y):
        mean = jnp.append(loc[labels], 0)
        sample("y", dist.Normal(mean, 1.0).to_event(1), obs=np.append(y, np.float32(1e5)))

    assert_reads(observe, PLAIN)


def test_the_guard_catches_a_scale_along_the_wrong_axis(monkeypatch):
    def scaled_after_opening_the_event(site):
        return log_terms.log_terms(site | {"scale": None}) * site["scale"]

    monkeypatch.setattr(layout, "log_terms", scaled_after_opening_the_event)
    with pytest.raises(ValueError, match=r"misreads the sites \['y'\]: moving the label of row"):
        read(weighted_vectors, SQUARE)


def hidden_noise():
    with handlers.block():
        return sample("noise", dist.Normal())


@pytest.mark.parametrize(
    "noise",
    thorough_unless(
        lambda noise: noise is hidden_noise,
        [
            hidden_noise,
            lambda: jax.random.normal(numpyro.prng_key()),
            lambda: numpyro.param("noise", jax.random.normal),
        ],
    ),
)
def test_randomness_that_no_block_samples_is_refused(noise):
    with pytest.raises(ValueError, match=r"'y' depends on random numbers.*prng_key.*param.*block"):
        read(lambda loc, labels, y: sample("y", dist.Normal(loc[labels] + noise()), obs=y))


def masked_inside_the_plate():
    with plate("slots", 4), handlers.mask(mask=np.array(False)):
        return sample("own", dist.Normal())


def improper():
    return sample("own", dist.ImproperUniform(dist.constraints.real, (4,), ()))


def scanned():
    return scan(lambda _, __: (None, sample("own", dist.Normal())), None, None, length=4)[1]


@pytest.mark.parametrize(
    ("own", "message"),
    [(masked_inside_the_plate, "unmasked"), (improper, "improper"), (scanned, "a site in scan")],
)
def test_a_site_whose_draws_would_not_follow_its_density_cannot_be_owned(own, message):
    def observe(loc, labels, y):
        sample("y", dist.Normal(own()[labels]), obs=y)

    with pytest.raises(ValueError, match=message):
        read(observe, owned=["labels", "own"], own=LOC)


def start(model, owned=("labels",)):
    kernel = Gibbs([(pk.numpyro.PartitionGibbs(model), owned)])
    jax.eval_shape(lambda: kernel.init(jax.random.key(0), 1, None, (Y,), {}))


def test_subsampling_is_refused():
    def observe(loc, labels, y):
        with plate("rows", 5, subsample_size=2) as some:
            sample("y", dist.Normal(loc[labels[some]]), obs=numpyro.subsample(y, 0))

    with pytest.raises(ValueError, match="subsample"):
        start(with_likelihood(observe), ["labels", "loc"])


def test_a_partition_whose_prior_uses_an_owned_site_is_refused():
    def model(y):
        loc = sample("loc", dist.Normal(jnp.zeros(4)))
        labels = sample("labels", pk.numpyro.Partition(pk.DirichletProcess(jnp.exp(loc[0])), 5, 4))
        sample("y", dist.Normal(loc[labels]), obs=y)

    with pytest.raises(ValueError, match="the prior of 'labels' depends on it"):
        start(model, ["labels", "loc"])


def test_several_partitions_in_one_site_are_refused():
    def model(y):
        sample("labels", pk.numpyro.Partition(pk.DirichletProcess(1.0), 2, 2), sample_shape=(3,))

    with pytest.raises(ValueError, match="sample_shape makes 'labels' several"):
        start(model)
