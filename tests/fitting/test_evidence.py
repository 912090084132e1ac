"""`pk.evidence` against enumeration, quadrature and the galaxies' known values."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import pkjax as pk
from pkjax.fitting.choice import choose
from pkjax.fitting.evidence import batch, estimate, particle
from tests.exactness import FALSE_ALARM, POINTS, lognormal_tilt, thorough_unless
from tests.reference import exact, families, latent
from tests.reference.evidence import log_marginal_likelihood
from tests.test_extending import GammaProcess, Waits

pytestmark = pytest.mark.slow

BASE = (0.5, 0.3, 1.5, 0.8)
NORMAL, PRIOR = pk.Normal(*BASE), pk.PitmanYor(0.3, 1.0)
OF_BLOCK, OF_SIZES = exact.normal(*BASE), exact.pitman_yor(0.3, 1.0)
ROWS = np.arange(len(POINTS))
GALAXIES = {(0.0, 1.0): -219.76, (0.3, 1.0): -218.64, (0.5, 10.0): -225.10}


def evidence(prior, family, x=POINTS, **options):
    return pk.evidence(pk.Mixture(prior, family), x, progress=False, **options)


def assert_near(found, truth, truth_error=0.0, worst_error=0.03):
    assert found.standard_error < worst_error, "too noisy to tell"
    limit = stats.t.isf(FALSE_ALARM / 2, len(found.batches) - 1)
    error = np.hypot(found.standard_error, truth_error)
    print(f"{found}; truth {truth:.3f}; z = {(found.log_evidence - truth) / error:.1f}")
    assert abs(found.log_evidence - truth) < limit * error, f"biased: {found}, not {truth}"


def normalised(prior, of_block=OF_BLOCK, x=POINTS):
    """The truth, for a prior that is known up to a constant."""
    return log_marginal_likelihood(prior, of_block, x) - log_marginal_likelihood(
        prior, lambda _: 0.0, x
    )


PRIORS = {
    "PitmanYor": (PRIOR, lambda: OF_SIZES),
    "negative theta": (pk.PitmanYor(0.5, -0.25), lambda: exact.pitman_yor(0.5, -0.25)),
    "DirichletProcess": (pk.DirichletProcess(2.0), lambda: exact.pitman_yor(0.0, 2.0)),
    "NormalizedStable": (pk.NormalizedStable(0.5), lambda: exact.pitman_yor(0.5, 0.0)),
    "generalized gamma": (
        pk.NormalizedGeneralizedGamma(0.4, 3.0),
        lambda: exact.generalized_gamma(0.4, 3.0),
    ),
    "LogBeta": (pk.LogBeta(1.0, 2.0), lambda: exact.log_beta(1.0, 2.0)),
    "StablePK": (pk.StablePK(0.6, lognormal_tilt), lambda: exact.stable(0.6, lognormal_tilt)),
    "FiniteMixture": (pk.FiniteMixture(1.5, 0.3), lambda: exact.finite_mixture(1.5, 0.3)),
    "three components": (
        pk.FiniteMixture(1.5, components=3),
        lambda: exact.finite_mixture(1.5, components=3),
    ),
}


@pytest.mark.parametrize(
    "name", thorough_unless(lambda name: name in ("PitmanYor", "negative theta", "LogBeta"), PRIORS)
)
def test_each_prior_matches_enumeration(name):
    prior, law = PRIORS[name]
    assert_near(evidence(prior, NORMAL), normalised(law()))


def test_the_answer_is_in_the_datas_units():
    family = pk.Normal(1e4 + 0.5 * 300, 0.3, 1.5, 0.8 * 300**2)
    truth = normalised(OF_SIZES) - len(POINTS) * np.log(300)
    assert_near(evidence(PRIOR, family, 1e4 + 300 * POINTS), truth)


@pytest.mark.thorough
def test_float64_and_the_accelerators_shape(x64):
    with pk.kernels.shaped_for("plain"):
        assert_near(evidence(PRIOR, NORMAL), normalised(OF_SIZES))


def midpoints(law, count):
    return law.ppf((np.arange(count) + 0.5) / count)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["theta", "tau", "b", "sigma"])
def test_a_priors_unknown_is_integrated_out(name):
    own, law, hyperprior = {
        "theta": (lambda a: pk.PitmanYor(0.3, a), lambda a: exact.pitman_yor(0.3, a), (2, 1)),
        "tau": (
            lambda a: pk.NormalizedGeneralizedGamma(0.4, a),
            lambda a: exact.generalized_gamma(0.4, a),
            (2, 1),
        ),
        "b": (lambda a: pk.LogBeta(1.0, a), lambda a: exact.log_beta(1.0, a), (2, 1)),
        "sigma": (
            lambda a: pk.StablePK(a, lambda log_t: -log_t),
            lambda a: exact.pitman_yor(a, 1.0),
            None,
        ),
    }[name]
    given = dist.Gamma(*hyperprior) if hyperprior else dist.Uniform(0.2, 0.8)
    nodes, weights = special.roots_genlaguerre(12, 1)
    if not hyperprior:
        nodes, weights = midpoints(stats.uniform(0.2, 0.6), 20), np.full(20, 1 / 20)
    truth = special.logsumexp([normalised(law(a)) for a in nodes], b=weights)
    assert_near(evidence(own(given), NORMAL), truth, 0.002)


def test_a_learned_base_matches_quadrature():
    bases = [exact.normal(0.5, 0.3, 1.5, rate) for rate in midpoints(stats.gamma(2, scale=0.5), 48)]
    truth = latent.log_marginal(OF_SIZES, bases, POINTS)
    assert_near(evidence(PRIOR, pk.Normal(0.5, 0.3, 1.5, dist.Gamma(2, 2))), truth, 0.003)


def student(loc):
    return dist.StudentT(4, loc, 0.6)


def test_a_custom_family_matches_quadrature():
    locs = midpoints(stats.norm(0, 2.5), 4000)
    of_rows = latent.by_rows(stats.t.logpdf(POINTS[:, None], 4, locs, 0.6))
    found = evidence(PRIOR, pk.Custom({"loc": dist.Normal(0, 2.5)}, student))
    assert_near(found, normalised(OF_SIZES, of_rows, ROWS))


@pytest.mark.thorough
@pytest.mark.parametrize("step", [0.25, 2.0])
def test_a_rounded_cell_counts_by_its_mean_density(step):
    x = np.round(POINTS / step) * step
    of_rows = latent.normal_cells(*BASE, np.stack([x - step / 2, x + step / 2], 1))
    truth = normalised(OF_SIZES, of_rows, ROWS) - len(x) * np.log(step)
    assert_near(evidence(PRIOR, pk.Normal(*BASE, resolution=step), x), truth, 0.003)


@pytest.mark.thorough
def test_counts_on_a_latent_scale_have_probabilities():
    x = np.array([0, 0, 1, 2, 2, 9, 14, 40.0])
    bounds = np.stack([np.where(x > 0, np.log(x + 0.5), -np.inf), np.log(x + 1.5)], 1)
    truth = normalised(OF_SIZES, latent.normal_cells(*BASE, bounds), ROWS)
    assert_near(evidence(PRIOR, pk.Normal(*BASE, kinds="count"), x), truth, 0.003)


def test_ratings_and_missing_cells_in_a_joint_family():
    first = np.array([-1.2, np.nan, 0.1, 0.4, np.nan, 1.9])
    rating = np.array([1, 2, np.nan, 3, 4, 4])
    low = np.where(rating > 1, rating - 0.5, -np.inf)
    high = np.where(rating < 4, rating + 0.5, np.inf)
    base = [0.0, 2.5], 0.5, 5.0, np.array([[3.0, 1.8], [1.8, 2.5]])
    of_rows = latent.bivariate_cells(*base, first, np.stack([low, high], 1))
    family = pk.MultivariateNormal(*base, kinds=["measurement", range(1, 5)], missing="integrate")
    found = evidence(PRIOR, family, np.stack([first, rating], 1))
    assert_near(found, normalised(OF_SIZES, of_rows, np.arange(6)), 0.003)


@pytest.mark.thorough
def test_a_product_of_families_with_gaps():
    x = np.stack([POINTS, [0, 1, 0, 4, np.nan, 7, 9, 2], [0, 0, 1, 1, 2, 2, np.nan, 0]], 1)
    x[2, 0] = np.nan
    gaps = {"missing": "integrate"}
    parts = (
        pk.Normal(*BASE, **gaps),
        pk.Poisson(1.5, 0.5, **gaps),
        pk.Categorical([0, 1, 2], 0.7, **gaps),
    )
    of_block = families.by_column(
        OF_BLOCK, families.poisson(1.5, 0.5), families.categorical(3, 0.7)
    )
    assert_near(evidence(PRIOR, pk.Product(list(parts)), x), normalised(OF_SIZES, of_block, x))


@pytest.mark.thorough
def test_a_regression_gives_the_responses_density():
    x = np.stack([POINTS, np.linspace(-3, 30, 8)], 1)
    family = pk.LinearRegression.from_data(x, response=0)
    names = "loc", "kappa", "shape", "rate", "slope_loc", "slope_kappa", "centre"
    of_block = families.regression(*(getattr(family, name) for name in names), 0)
    assert_near(evidence(PRIOR, family, x), normalised(OF_SIZES, of_block, x))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["PitmanYor", "FiniteMixture", "Custom"])
def test_groups_match_enumeration(name):
    x, groups = POINTS[[0, 2, 5, 1, 6, 7]], list("aaabbc")
    prior, law = PRIORS["PitmanYor" if name == "Custom" else name]
    family, of_block = NORMAL, OF_BLOCK
    if name == "Custom":
        family = pk.Custom({"loc": dist.Normal(0, 2.5)}, lambda loc: dist.Normal(loc, 0.7))
        of_block = exact.normal_known_variance(0.0, 2.5, 0.7)
    of_labels = exact.hierarchical(law(), 1.5, groups)
    truth = special.logsumexp(
        [
            of_labels(row) + sum(of_block(x[row == k]) for k in range(row.max() + 1))
            for row in np.array(exact.partitions(len(x)))
        ]
    )
    assert_near(evidence(pk.Hierarchical(prior, 1.5), family, x, groups=groups), truth)


@pytest.mark.thorough
def test_long_data_with_one_component_have_the_closed_form():
    x = np.random.default_rng(0).normal(size=2100)
    found = evidence(pk.FiniteMixture(components=1), NORMAL, x, num_particles=16)
    assert abs(found.log_evidence - OF_BLOCK(x)) < 0.01  # float32's rounding, 2,100 times over


@pytest.mark.thorough
def test_groups_with_rounded_cells_and_an_unknown_concentration():
    x, groups = np.array([-2.0, 0, 2, -2, 4]), list("aaabb")
    of_rows = latent.normal_cells(*BASE, np.stack([x - 1, x + 1], 1))
    ways = np.array(exact.partitions(5))
    of_ways = [sum(of_rows(np.flatnonzero(way == k)) for k in set(way)) for way in ways]
    laws = [exact.hierarchical(OF_SIZES, a, groups) for a in midpoints(stats.uniform(0.2, 6), 40)]
    truth = special.logsumexp(np.array([[*map(law, ways)] for law in laws]) + of_ways)
    prior = pk.Hierarchical(PRIOR, dist.Uniform(0.2, 6.2))
    found = evidence(prior, pk.Normal(*BASE, resolution=2.0), x, groups=groups)
    assert_near(found, truth - np.log(40) - 5 * np.log(2), 0.003)


@pytest.mark.thorough
def test_a_prior_and_a_family_of_the_users_own():
    def of_block(x):
        shape = 1.5 + len(x)
        return special.gammaln(shape) - special.gammaln(1.5) - shape * np.log1p(x.sum())

    x = np.abs(POINTS) + 0.1
    truth = normalised(exact.pitman_yor(0.0, 0.8), of_block, x)
    assert_near(evidence(GammaProcess(0.8), Waits(1.5), x), truth)


@pytest.mark.thorough
def test_a_recoded_tables_ratio_of_evidences_is_its_predictive_density():
    """One column has a point mass at zero, and the other a ceiling."""
    rng = np.random.default_rng(0)
    spend = np.where(rng.random(60) < 0.4, 0, rng.lognormal(5, 0.3, 60))
    table = pd.DataFrame({"spend": spend, "score": np.minimum(rng.normal(80, 15, 60), 90)})
    model = choose(table, None, None).model
    assert type(model.component).__name__ == "RecodedFamily"
    post = pk.sample(model, table, num_chains=32, progress=False)
    new = pd.DataFrame({"spend": [0, 160.0], "score": [71.0, 90]})
    before = pk.evidence(model, table, progress=False)
    for row, log_density in enumerate(post.density(new, log=True)):
        longer = pd.concat([table, new[row : row + 1]])
        after = pk.evidence(model, longer, seed=1, tolerance=0.15, progress=False)
        assert_near(after, before.log_evidence + log_density, before.standard_error, 0.15)


def galaxies(prior, **options):
    family = pk.Normal(20, 0.01, 2, 1)
    return evidence(pk.PitmanYor(*prior), family, pk.datasets.galaxy(), **options)


@pytest.mark.parametrize("prior", thorough_unless(lambda prior: prior == (0.3, 1.0), GALAXIES))
def test_the_galaxies(prior):
    assert_near(galaxies(prior), GALAXIES[prior], 0.01, worst_error=0.05)


@pytest.mark.thorough
def test_the_spread_over_seeds_matches_the_standard_error():
    runs = [galaxies((0.3, 1.0), seed=seed) for seed in range(40)]
    logs, errors = np.array([(run.log_evidence, run.standard_error) for run in runs]).T
    print(
        f"mean {logs.mean():.3f}, SD {logs.std(ddof=1):.4f}, error {np.mean(errors**2) ** 0.5:.4f}"
    )
    low, high = stats.f.ppf([1e-3, 1 - 1e-3], 39, 40 * 15)
    assert low < logs.var(ddof=1) / np.mean(errors**2) < high
    assert abs(logs.mean() - GALAXIES[0.3, 1.0]) < 4 * np.hypot(0.01, logs.std() / 40**0.5)


@pytest.mark.thorough
def test_the_slots_grow(monkeypatch):
    monkeypatch.setattr(batch, "capacity_foreseen", lambda *_: 2)
    assert_near(evidence(PRIOR, NORMAL), normalised(OF_SIZES))


def test_a_tolerance_is_met_and_a_seed_repeats_on_any_cores(monkeypatch):
    monkeypatch.setattr(estimate, "usable_cores", lambda: 1)
    usual = evidence(PRIOR, NORMAL)
    monkeypatch.setattr(estimate, "usable_cores", lambda: 3)
    assert evidence(PRIOR, NORMAL).log_evidence == usual.log_evidence
    assert evidence(PRIOR, NORMAL, seed=1).log_evidence != usual.log_evidence
    tight = evidence(PRIOR, NORMAL, tolerance=usual.standard_error / 2)
    assert_near(tight, normalised(OF_SIZES), worst_error=usual.standard_error / 2)


def far_row(place):
    x = np.append(POINTS[:-1], place)
    return PRIOR, pk.Custom({"loc": dist.Normal(0, 2.5)}, sharp), x


def sharp(loc):
    return dist.Normal(loc, 0.3)


@pytest.mark.thorough
def test_it_works_harder_where_few_draws_reach_a_row():
    prior, family, x = far_row(10.5)
    found = evidence(prior, family, x)
    assert found.num_particles > 256
    truth = normalised(OF_SIZES, exact.normal_known_variance(0.0, 2.5, 0.3), x)
    assert_near(found, truth, worst_error=0.5)


def test_it_refuses_where_no_draw_reaches_a_row():
    with pytest.raises(RuntimeError, match=r"1,024 particles .* collapsed: row 7 .* max_particles"):
        evidence(*far_row(20.0), max_particles=1024)


@pytest.mark.thorough
@pytest.mark.vital
def test_a_planted_bug_is_seen(monkeypatch):
    """A new cluster's chance is a fifth too high."""

    def wrong(*arguments, right=particle.plain_urn):
        urn = right(*arguments)
        return urn._replace(log_open=urn.log_open + jnp.log(1.2) * urn.state.occupied.any())

    monkeypatch.setattr(particle, "plain_urn", wrong)
    monkeypatch.setattr(batch, "_program", batch.cache(batch._program.__wrapped__))
    with pytest.raises(AssertionError, match="biased"):
        assert_near(evidence(PRIOR, NORMAL), normalised(OF_SIZES))


@pytest.mark.parametrize(
    ("prior", "options", "words"),
    [
        (PRIOR, {"tolerance": 0}, "tolerance must be a number above zero"),
        (PRIOR, {"num_particles": 3}, "num_particles must be a whole number of at least 16"),
        (PRIOR, {"groups": list("aaaabbbb")}, "needs a prior for groups"),
        (pk.Hierarchical(PRIOR, 1.0), {}, "needs each row's group"),
        (pk.DirichletProcess(dist.Gamma(0.001, 0.001)), {}, "hyperprior is so vague"),
    ],
)
def test_bad_input_is_named(prior, options, words):
    with pytest.raises(ValueError, match=words):
        evidence(prior, NORMAL, **options)
