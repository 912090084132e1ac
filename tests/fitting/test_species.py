"""`pk.species` against closed forms, quadrature, and a recursion on the number of species."""

import pickle
from collections import Counter
from functools import cache

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import pkjax as pk
from pkjax.fitting.species import unseen
from tests.exactness import assert_mean, lognormal_tilt, thorough_unless
from tests.reference import exact
from tests.test_extending import GammaProcess

pytestmark = pytest.mark.slow

COUNTS = (5, 2, 1, 1)


def closed_forms(sigma, theta, n, k, m):
    """Pitman-Yor's chance of a new species after m more draws, and the new ones among them."""
    ratio = np.exp(special.betaln(theta + n, sigma) - special.betaln(theta + n + m, sigma))
    new = (k + theta / sigma) * (ratio - 1)
    return (theta + sigma * (k + new)) / (theta + n + m), new


@cache
def a_million():
    """100,000 kinds, with a power law's counts."""
    counts = np.ceil(np.arange(1, 100_001) ** -1.25 * 2.3e5).astype(int)
    counts[0] += 10**6 - counts.sum()
    return counts


def assert_answers(found, m, chance, new, error=0.0):
    assert_mean(found.discovery(m), chance, truth_error=error * chance)
    if m:
        assert_mean(found.new_species(m), new, truth_error=error * new)


@pytest.mark.parametrize("m", thorough_unless(lambda m: m < 10**6, [0, 10**5, 10**6]))
def test_pitman_yor_at_a_million_draws(m):
    found = pk.species(pk.PitmanYor(0.8, 10.0), a_million())
    chance, new = closed_forms(0.8, 10.0, 10**6, 10**5, m)
    assert_answers(found, m, chance, new)
    answers = found.discovery(m).mean(), found.new_species(m).mean()
    print(m, answers, chance, new)
    np.testing.assert_allclose(answers, (chance, new), rtol=1e-3)


def futures(law, sizes, m):
    """The law of the new species in m more draws, and the chance that the next is new."""
    law, states = cache(law), {tuple(sorted(sizes)): 1.0}
    for _ in range(m + 1):
        before, states, chance = states, Counter(), 0.0
        for own, p in before.items():
            grown = [(*own[:j], size + 1, *own[j + 1 :]) for j, size in enumerate(own)]
            grown = [tuple(sorted(each)) for each in (*grown, (*own, 1))]
            chances = special.softmax([law(each) for each in grown])
            chance += p * chances[-1]
            for each, q in zip(grown, chances, strict=True):
                states[each] += p * q
            states = +states
    return np.bincount([len(own) - len(sizes) for own in before], [*before.values()], m + 1), chance


PRIORS = {
    "PitmanYor": (pk.PitmanYor(0.5, -0.25), lambda: exact.pitman_yor(0.5, -0.25)),
    "DirichletProcess": (pk.DirichletProcess(2.0), lambda: exact.pitman_yor(0.0, 2.0)),
    "NormalizedStable": (pk.NormalizedStable(0.7), lambda: exact.pitman_yor(0.7, 0.0)),
    "generalized gamma": (
        pk.NormalizedGeneralizedGamma(0.4, 3.0),
        lambda: exact.generalized_gamma(0.4, 3.0),
    ),
    "LogBeta": (pk.LogBeta(1.0, 4.0), lambda: exact.log_beta(1.0, 4.0)),
    "StablePK": (pk.StablePK(0.6, lognormal_tilt), lambda: exact.stable(0.6, lognormal_tilt)),
    "FiniteMixture": (pk.FiniteMixture(0.7, 0.1), lambda: exact.finite_mixture(0.7, 0.1)),
    "the user's own": (GammaProcess(0.8), lambda: exact.pitman_yor(0.0, 0.8)),
    "six components": (
        pk.FiniteMixture(0.7, components=6),
        lambda: exact.finite_mixture(0.7, components=6),
    ),
}


@pytest.mark.parametrize(
    "name", thorough_unless(lambda name: name not in ("StablePK", "the user's own"), PRIORS)
)
def test_each_prior_matches_its_urn(name):
    prior, law = PRIORS[name]
    found, law = pk.species(prior, COUNTS, num_samples=256), law()
    assert_mean(found.discovery(), futures(law, COUNTS, 0)[1], worst_error=0.003)
    new, chance = futures(law, COUNTS, 5)
    assert_mean(found.new_species(5)[..., None] == np.arange(6), new, worst_error=0.01)
    assert_mean(found.discovery(5), chance, worst_error=0.003)


@pytest.mark.parametrize("name", thorough_unless(lambda name: name == "tau", ["tau", "tilt", "b"]))
def test_many_blocks_of_species_match_the_same_law_by_another_route(name):
    """The first two are Pitman-Yor processes, and the last a Dirichlet process."""
    counts, m = [40, 9, 3, 2, 2, *[1] * 12], 10_000
    if name == "b":  # which finds a species in each e-fold of the draws
        found, m = pk.species(pk.LogBeta(2.5, 1.0), counts), 10**12
        return assert_mean(found.new_species(m), special.digamma(69 + m) - special.digamma(69))
    theta = {"tau": 0.0, "tilt": 3.0}[name]
    prior = pk.StablePK(0.6, lambda t: -3 * t) if theta else pk.NormalizedGeneralizedGamma(0.6, 0.0)
    return assert_answers(pk.species(prior, counts), m, *closed_forms(0.6, theta, 68, 17, m))


def test_sigma_and_theta_at_a_million_draws_match_quadrature():
    n, k, (sizes, times) = 10**6, 10**5, np.unique(a_million(), return_counts=True)
    found = pk.species(pk.PitmanYor(dist.Beta(1, 1), dist.Gamma(1, 0.01)), a_million())
    sigma, theta = np.linspace(0.5, 0.9, 2001)[:, None], np.arange(0.5, 3000)
    blocks = (special.gammaln(sizes - sigma) - special.gammaln(1 - sigma)) @ times
    opened = special.gammaln(theta / sigma + k) - special.gammaln(theta / sigma + 1)
    seated = special.gammaln(theta + n) - special.gammaln(theta + 1)
    p = special.softmax(blocks[:, None] + opened + (k - 1) * np.log(sigma) - seated - theta / 100)
    assert p[[0, -1]].sum() + p[:, -1].sum() < 1e-9
    for name, grid in {"sigma": sigma, "theta": theta}.items():
        mean, draws = (p * grid).sum(), found.hyperparameters[name]
        assert_mean(draws, mean)
        assert_mean((draws - mean) ** 2, (p * (grid - mean) ** 2).sum())
    chance, new = ((p * a).sum() for a in closed_forms(sigma, theta, n, k, 10**5))
    assert_answers(found, 10**5, chance, new)
    np.testing.assert_allclose(found.new_species(10**5).mean(), new, rtol=1e-3)


@pytest.mark.thorough
def test_the_generalized_gamma_at_a_million_draws_matches_quadrature():
    sigma, tau, n, k = 0.7, 3000.0, 10**6, 10**5
    log_u = np.linspace(15, 18, 30_001)
    log_rate = np.logaddexp(log_u, np.log(tau) / sigma)
    p = special.softmax(n * log_u + (k * sigma - n) * log_rate - np.exp(sigma * log_rate))
    assert p[0] + p[-1] < 1e-20
    chance = p @ np.exp(log_u + (sigma - 1) * log_rate) * sigma / n
    found = pk.species(pk.NormalizedGeneralizedGamma(sigma, tau), a_million())
    assert_mean(found.discovery(), chance, worst_error=2e-4 * chance)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["tau", "b", "gamma", "sigma"])
def test_each_kind_of_prior_learns_its_number(name):
    counts = (9, 4, 2, 2, 1, 1, 1)
    own, law = {
        "tau": (
            lambda a: pk.NormalizedGeneralizedGamma(0.4, a),
            lambda a: exact.generalized_gamma(0.4, a),
        ),
        "b": (lambda a: pk.LogBeta(1.0, a), lambda a: exact.log_beta(1.0, a)),
        "gamma": (lambda a: pk.FiniteMixture(a, 0.1), lambda a: exact.finite_mixture(a, 0.1)),
        "sigma": (lambda a: pk.StablePK(a, lambda t: -t), lambda a: exact.pitman_yor(a, 1.0)),
    }[name]
    low, high = (0.1, 0.9) if name == "sigma" else (0.3, 8.0)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes = low + (high - low) * (nodes + 1) / 2
    laws = [law(a) for a in nodes]
    # The probability of one draw is one, which gives each law's constant.
    p = special.softmax([each(counts) - each((1,)) for each in laws] + np.log(weights))
    found = pk.species(own(dist.Uniform(low, high)), counts)
    assert_mean(found.hyperparameters[name], p @ nodes, worst_error=0.01 * high)
    assert_mean(found.discovery(), p @ [futures(each, counts, 0)[1] for each in laws])


@pytest.mark.thorough
def test_a_prior_that_gives_only_its_masses_and_measure(monkeypatch):
    monkeypatch.setattr(unseen, "StablePK", type(None))
    test_each_prior_matches_its_urn("StablePK")


def test_the_missing_mass_has_its_beta_law():
    draws = pk.species(pk.PitmanYor(0.5, 1.0), COUNTS).discovery()
    assert stats.kstest(draws.ravel(), stats.beta(3, 7).cdf).pvalue > 1e-4


def test_a_planted_bug_is_seen(monkeypatch):
    """The draw that finds a species is not counted."""
    monkeypatch.setattr(unseen, "_waits", lambda *own, right=unseen._waits: right(*own) - 1)
    with pytest.raises(AssertionError, match="biased"):
        test_each_prior_matches_its_urn("PitmanYor")


@pytest.mark.thorough
def test_each_draw_has_one_future_whatever_is_asked_first():
    prior = pk.NormalizedGeneralizedGamma(0.4, 3.0)
    one, other = (pk.species(prior, COUNTS, num_samples=256) for _ in range(2))
    far, near = one.new_species(10**5), one.new_species(10**5 - 500)
    assert (near <= far).all() and (far - near).max() < 10 and not one.new_species(0).any()
    assert (other.new_species(10**5 - 500) == near).all()
    assert (pickle.loads(pickle.dumps(other)).discovery(7) == one.discovery(7)).all()


@pytest.mark.parametrize(
    "counts",
    [Counter("aaaaabbcd"), pd.Series([*"aaaaabbcd"]).value_counts(), np.array([1.0, 0, 5, 1, 2])],
)
def test_counts_come_in_any_form(counts):
    found, usual = (pk.species(pk.DirichletProcess(1.0), own) for own in (counts, COUNTS))
    assert (found.discovery() == usual.discovery()).all()
    assert repr(found).startswith("4 species in 9 draws")


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ([3, -1], "-1, at position 1, is negative"),
        ([0.5, 3], "0.5, at position 0, is fractional"),
        ([3, np.nan], "position 1, is missing"),
        ([3, None], "position 1, is missing"),
        ([0, 0], "must sum to between 1 and"),
        ([], "must sum to between 1 and"),
        (["oak", "ash"], "Counter"),
        ([[1, 2], [3, 4]], "flat list"),
    ],
)
def test_bad_counts_are_named(counts, words):
    with pytest.raises(ValueError, match=words):
        pk.species(pk.DirichletProcess(1.0), counts)


def test_other_bad_input_is_named():
    with pytest.raises(ValueError, match=r"4 species, but .* allows only 3"):
        pk.species(pk.FiniteMixture(components=3), COUNTS)
    with pytest.raises(ValueError, match="one ungrouped prior"):
        pk.species(pk.Hierarchical(pk.DirichletProcess(1.0), 1.0), COUNTS)
    found = pk.species(pk.PitmanYor(0.9, 1.0), COUNTS)
    for m, words in [
        (-1, "m must be a whole"),
        (2.5, "m must be a whole"),
        (1e12, "too far ahead"),
    ]:
        with pytest.raises(ValueError, match=words):
            found.new_species(m)
